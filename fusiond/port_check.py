"""For `fusiond check`: whether a configured port could ever be opened. One that is only absent may be plugged in later."""

import os
import re
import stat
from collections.abc import Iterator

from fusiond.config import Config
from fusiond.errors import InputError


def _absent(key: str, port: str) -> str:
    if not port.startswith("/") and (re.match(r"(?i)com\d|tty|serial|dev/|\w+:", port)):
        raise InputError(f"{key}: that is no serial device's path, such as /dev/ttyUSB0; `fusionctl probe` finds it")
    return f"{key}: {port} is not there now; the daemon will wait for it"


def remarks(config: Config) -> Iterator[str]:
    if not config.origin and (config.gnss.port or config.gnss.endpoint):
        for name in (name for name, kind in config.kinds().items() if kind in ("range", "position")):
            yield f"sources.{name} measures in the site frame; set origin, or GNSS is left out once that is heard"
    for key, port in (("imu.port", config.imu.port), ("gnss.port", config.gnss.port)):
        if not port or (key == "gnss.port" and "://" in port):
            continue
        try:
            mode = (found := os.stat(port)).st_mode
        except (FileNotFoundError, PermissionError):
            yield _absent(key, port)
            continue
        except OSError as error:
            raise InputError(f"{key}: it can never be opened: {error.strerror}") from error
        if not stat.S_ISCHR(mode) or os.major(found.st_rdev) == 1:  # as /dev/null is
            kind = "a folder" if stat.S_ISDIR(mode) else "a file" if stat.S_ISREG(mode) else "something else"
            raise InputError(f"{key}: {port} is {kind}, and no serial device")
        if not os.access(port, os.R_OK | os.W_OK):
            yield f"{key}: this user may not open {port}; join the group dialout"
