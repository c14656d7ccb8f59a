import argparse
import os
import sys
from pathlib import Path

from fusiond.errors import InputError
from fusiond.text import printable
from fusiond_tools.service.plan import Plan


def configure(parser: argparse.ArgumentParser) -> None:
    what = parser.add_mutually_exclusive_group()
    what.add_argument("--config", metavar="FILE", help="the one to install (default: keep the installed one)")
    what.add_argument("--undo", action="store_true", help="remove the service; its configuration and recordings stay")
    parser.add_argument(
        "--bridge",
        action="append",
        default=[],
        metavar="FLAGS",
        help="also run `fusionctl bridge` with these, as in --bridge='--mavlink /dev/ttyAMA0,921600'; one for each",
    )
    parser.add_argument(
        "--ros-setup", type=Path, metavar="FILE", help="for --bridge=--ros2, as in /opt/ros/jazzy/setup.sh"
    )
    parser.add_argument("--force", action="store_true", help="replace files that you have edited, keeping them as .old")
    parser.add_argument("--dry-run", action="store_true", help="only show what it would do; needs no root")
    parser.add_argument("--yes", action="store_true", help="do not ask; without a terminal it never does")


def run(options: argparse.Namespace) -> int:
    if not Path("/run/systemd/system").is_dir():
        raise InputError("systemd is not running here; start the daemon with `fusiond run` instead")
    if os.geteuid() and not options.dry_run:
        raise InputError(f"this needs root; run: sudo {Path(sys.executable).with_name('fusionctl')} install ...")
    if user := os.environ.get("SUDO_USER"):  # ~ is the home of whoever wrote it
        os.environ["HOME"] = os.path.expanduser(f"~{user}")
    os.umask(0o022)
    config = Path(os.path.expanduser(options.config)) if options.config else None
    steps = list(
        Plan().undo() if options.undo else Plan().install(config, options.force, options.bridge, options.ros_setup)
    )
    print("It will:", *(f"  {printable(step.words)}" for step in steps), sep="\n", flush=True)
    if options.dry_run:
        return 0
    if sys.stdin.isatty() and not options.yes:
        print("Go on? [y/N] ", end="", flush=True)
        if sys.stdin.readline().strip().lower() not in ("y", "yes"):
            return 1
    for step in steps:
        step.act()
    print("Done." if options.undo else "fusiond is running, and starts at boot. Next: fusionctl watch")
    return 0
