"""What of the network a unit may use. Each allowance is as narrow as will work, and is said in words."""

import re
import socket
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

from fusiond.errors import InputError

RESOLVER = Path("/etc/resolv.conf")
PRIVATE_NETWORKS = ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10", "fc00::/7", "link-local")


class Opening(NamedTuple):
    addresses: tuple[str, ...] = ()  # as systemd takes them
    words: str = ""

    @property
    def lines(self) -> list[str]:
        return [f"IPAddressAllow={each}" for each in self.addresses]

    def remarks(self, who: str, purpose: str) -> list[str]:
        return [f"{who} may use {self.words}, for {purpose}"] * bool(self.addresses)


def _outside(addresses: list[str]) -> tuple[str, ...]:
    plain = (ip_address(each.partition("%")[0]) for each in addresses)
    return tuple(dict.fromkeys(str(each) for each in plain if not (each.is_loopback or each.is_unspecified)))


def _name_servers() -> tuple[str, ...]:
    with suppress(OSError, ValueError):
        return _outside(re.findall(r"(?m)^nameserver\s+(\S+)", RESOLVER.read_text()))
    return ()


def _is_address(host: str) -> bool:
    try:
        ip_address(host)
    except ValueError:
        return False
    return True


def to_host(host: str, key: str) -> Opening:
    """A name is looked up now, and the unit may ask the name servers too."""
    if _is_address(host or "0.0.0.0") or host == "localhost":
        return Opening(() if host in ("", "localhost") else _outside([host]), host)
    try:
        found = _outside([str(each[4][0]) for each in socket.getaddrinfo(host, None)])
    except (OSError, UnicodeError):
        raise InputError(
            f"{key}: {host} cannot be looked up now, and the service is let out only to addresses; "
            "join its network first, or give its address"
        ) from None
    servers = _name_servers() * bool(found)
    lookup = f" and the name servers ({', '.join(servers)})" * bool(servers)
    return Opening(found + servers, f"{host} ({', '.join(found)}; install again if that changes){lookup}")


def to_caster(host: str, key: str) -> Opening:
    """A public caster's name moves between addresses, and the vehicle meets other name servers in the field."""
    return to_host(host, key) if _is_address(host) or host == "localhost" else Opening(("any",), "the whole network")


def from_peers(host: str) -> Opening:
    """For a port that listens there, and cannot know who will call."""
    if host == "localhost" or (_is_address(host) and ip_address(host).is_loopback):
        return Opening()
    return Opening(PRIVATE_NETWORKS, "any private network, and not the internet")


ROS = Opening((*PRIVATE_NETWORKS, "multicast"), "any private network, and multicast")
