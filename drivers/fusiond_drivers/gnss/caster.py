"""Where corrections come from, as a URL. Nothing here ever shows its password."""

import re
from dataclasses import dataclass, field
from urllib.parse import unquote

NTRIP_PORT, TLS_PORT = 2101, 443
FORMS = "ntrip://USER:PASSWORD@HOST:PORT/MOUNT, ntrips:// for TLS, or tcp://HOST:PORT"
_URL = re.compile(r"(ntrips?|tcp)://(?:([^:]*)(?::(.*))?@)?([\w.-]+|\[[\da-fA-F:]+])(?::(\d{1,5}))?(?:/([!-?A-~]*))?")


def _parts(url: str) -> re.Match[str]:
    if not (parts := _URL.fullmatch(url)):
        raise ValueError(f"must be {FORMS}")
    return parts


def without_password(url: str) -> str:
    """Less exactly what `Caster.parse` takes for its password."""
    start, end = _parts(url).span(3)
    return url[: start - 1] + url[end:] if start >= 0 else url


@dataclass(frozen=True)
class Caster:
    host: str
    port: int
    mount: str | None  # None for a bare TCP stream
    tls: bool
    user: str | None
    password: str | None = field(repr=False)

    @classmethod
    def parse(cls, url: str) -> "Caster":
        scheme, user, password, host, number, mount = _parts(url).groups()
        port = int(number or {"ntrip": NTRIP_PORT, "ntrips": TLS_PORT, "tcp": 0}[scheme])
        if not 0 < port < 2**16 or bool(mount) == (scheme == "tcp") or (scheme == "tcp" and user is not None):
            raise ValueError(f"must be {FORMS}")
        tls = scheme == "ntrips" or (scheme == "ntrip" and port == TLS_PORT)
        return cls(host.strip("[]"), port, mount or None, tls, user and unquote(user), password and unquote(password))

    def __str__(self) -> str:
        return f"{self.host}:{self.port}" + (f"/{self.mount}" if self.mount else "")
