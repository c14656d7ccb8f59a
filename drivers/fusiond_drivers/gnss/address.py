"""Where a receiver is on the network."""

import re
from typing import NamedTuple

GPSD_PORT = 2947
_FORM = re.compile(r"(tcp|gpsd)://(?:\[([0-9A-Fa-f:.]+)]|([\w.-]+))(?::(\d{1,5}))?(/[\w./:@+-]*)?")


class Address(NamedTuple):
    host: str
    port: int
    gpsd: bool
    device: str | None  # one of several that gpsd serves

    @classmethod
    def parse(cls, text: str) -> "Address | None":
        if not (parts := _FORM.fullmatch(text)):
            return None
        gpsd, device = parts[1] == "gpsd", None if parts[5] in (None, "/") else parts[5]
        port = int(parts[4] or GPSD_PORT * gpsd)
        return cls(parts[2] or parts[3], port, gpsd, device) if 0 < port < 2**16 and (gpsd or not device) else None
