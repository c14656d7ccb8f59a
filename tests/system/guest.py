"""A Debian machine under QEMU, with a real systemd and udev, and the simulator behind emulated USB adapters."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
CACHE = ROOT / "out" / "system"
PACKAGES = "linux-image-amd64,systemd-sysv,udev,dbus,kmod,sudo,python3,python3-venv"
BOOT_S, COMMAND_S = 400, 600

# It runs each line from the second serial port as a command, and answers with a line of JSON.
AGENT = """
import json, os, subprocess, tty
port = os.open("/dev/ttyS1", os.O_RDWR | os.O_NOCTTY)
tty.setraw(port)
with open(port, "rb", closefd=False) as lines, open(port, "wb", closefd=False) as answers:
    answers.write(b'"ready"\\n'), answers.flush()
    for line in lines:
        done = subprocess.run(json.loads(line), shell=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        answers.write(json.dumps([done.returncode, done.stdout]).encode() + b"\\n"), answers.flush()
"""
AGENT_UNIT = "[Unit]\nAfter=basic.target\n[Service]\nExecStart=/usr/bin/python3 /usr/local/agent.py\n"


def debian():
    """The root of a stock system. It is made once, and kept."""
    root = CACHE / "root"
    if not (CACHE / "made").exists():
        shutil.rmtree(root, ignore_errors=True)
        CACHE.mkdir(parents=True, exist_ok=True)
        subprocess.run(["mmdebstrap", "--variant=apt", f"--include={PACKAGES}", "bookworm", root], check=True)
        subprocess.run(["chroot", root, "useradd", "--create-home", "--groups", "dialout", "pilot"], check=True)
        (root / "etc/sudoers.d/pilot").write_text("pilot ALL=(ALL) NOPASSWD: ALL\n")
        (root / "etc/hosts").write_text("127.0.0.1 localhost vehicle\n")
        (root / "etc/hostname").write_text("vehicle\n")
        (CACHE / "made").touch()
    return root


def disk(path):
    """That system, in which a user has installed this checkout's wheel into an environment in their home."""
    root = debian()
    wheels, home = root / "var/tmp/wheels", root / "home/pilot"
    for old in (wheels, home / "env"):
        shutil.rmtree(old, ignore_errors=True)
    pip = [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", wheels, ROOT], check=True)
    (wheel,) = wheels.iterdir()
    subprocess.run(
        [*pip, "download", "--python-version=3.11", "--only-binary=:all:", "--dest", wheels, f"{wheel}[camera]"],
        check=True,
    )
    install = "cd /home/pilot && python3 -m venv env && env/bin/pip -q install --no-index -f /var/tmp/wheels fusiond"
    subprocess.run(
        [shutil.which("chroot"), "--userspec=pilot:pilot", root, "sh", "-c", install],
        check=True,
        env={"PATH": "/usr/bin", "HOME": "/home/pilot"},
    )
    (root / "usr/local/agent.py").write_text(AGENT)
    (root / "etc/systemd/system/agent.service").write_text(AGENT_UNIT)
    subprocess.run(["mke2fs", "-q", "-F", "-t", "ext4", "-d", root, path, "3G"], check=True)
    return root


class Guest:
    def __init__(self, folder):
        self.console, root = folder / "console.log", disk(folder / "disk.img")
        with socket.socket(socket.AF_UNIX) as agent, socket.socket(socket.AF_UNIX) as monitor:
            for name, listener in (("agent", agent), ("monitor", monitor)):
                listener.bind(str(folder / name))
                listener.listen()
                listener.settimeout(30)
            self._qemu = subprocess.Popen([
                "qemu-system-x86_64", "-accel", "tcg", "-cpu", "Nehalem",
                "-smp", "2", "-m", "1024",
                "-nic", "none", "-display", "none", "-device", "qemu-xhci",
                "-kernel", next(root.glob("boot/vmlinuz-*")), "-initrd", next(root.glob("boot/initrd.img-*")),
                "-append", "root=/dev/vda rw console=ttyS0 quiet systemd.wants=agent.service",
                "-drive", f"file={folder / 'disk.img'},format=raw,if=virtio",
                "-serial", f"file:{self.console}", "-serial", f"unix:{folder / 'agent'}",
                "-qmp", f"unix:{folder / 'monitor'}",
            ])  # fmt: skip
            self._agent, self._monitor = (each.accept()[0] for each in (agent, monitor))
        self._answers, self._replies = self._agent.makefile("rb"), self._monitor.makefile("rb")
        self._tell("qmp_capabilities")
        self._await_boot()

    def _tell(self, command, **arguments):
        self._monitor.sendall(json.dumps({"execute": command, "arguments": arguments}).encode())
        for line in self._replies:
            reply = json.loads(line)
            assert "error" not in reply, reply
            if "return" in reply:
                return

    def _await_boot(self):
        self._agent.settimeout(BOOT_S)
        assert any(b'"ready"' in line for line in self._answers), self.console.read_text(errors="replace")
        self._agent.settimeout(COMMAND_S)

    def attempt(self, command):
        """As root. The exit status, and all that it printed."""
        self._agent.sendall(json.dumps(command).encode() + b"\n")
        return json.loads(self._answers.readline())

    def run(self, command):
        status, output = self.attempt(command)
        assert status == 0, f"{command}\n{output}\n{self.attempt('journalctl -u fusiond -n 40 -o cat')[1]}"
        return output

    def as_user(self, command):
        return self.run(f"runuser -l pilot -c '{command}'")

    def until(self, command, seconds=120):
        deadline = time.monotonic() + seconds
        while self.attempt(command)[0] and time.monotonic() < deadline:
            time.sleep(1)
        return self.run(command)

    def plug(self, name, port):
        """An FTDI adapter, whose serial number is its name."""
        backend = {"type": "serial", "data": {"device": os.path.realpath(port)}}
        self._tell("chardev-add", id=name, backend=backend)
        self._tell("device_add", driver="usb-serial", id=name, chardev=name, serial=name)

    def unplug(self, name):
        self._tell("device_del", id=name)
        self.until(f"! ls /dev/serial/by-id/*_{name}-*")
        self._tell("chardev-remove", id=name)

    def reboot(self):
        self._agent.sendall(b'"systemctl reboot"\n')
        self._await_boot()

    def close(self):
        self._qemu.kill()
        self._qemu.wait()
