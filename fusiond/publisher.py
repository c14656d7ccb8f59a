"""The PUB socket. It never blocks: a subscriber that stops reading loses messages, and nobody else does."""

import errno
import re
import socket
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import structlog
import zmq

from fusiond.config import Publish
from fusiond.errors import InputError
from fusiond.files import read_text

if TYPE_CHECKING:
    from zmq.auth.thread import ThreadAuthenticator

log = structlog.get_logger()

QUEUED_MESSAGES = 1000  # a subscriber: ten seconds at 100 Hz
LONGEST_SUBSCRIPTION = 1024  # bytes: all that a subscriber has reason to send


def is_local(endpoint: str) -> bool:
    return bool(re.match(r"ipc://|tcp://(127\.[\d.]+|localhost|lo|\[::1\]):", endpoint))


def bind_alone(listener: zmq.Socket[bytes], endpoint: str) -> None:
    """ZeroMQ would take an ipc path from whoever listens there, who would never know. A dead one's is still taken."""
    if endpoint.startswith("ipc://"):
        with socket.socket(socket.AF_UNIX) as probe, suppress(OSError):
            probe.setblocking(False)
            if probe.connect_ex(endpoint.removeprefix("ipc://")) in (0, errno.EAGAIN):
                raise zmq.ZMQError(zmq.EADDRINUSE)
    listener.bind(endpoint)


def read_key_pair(path: str) -> tuple[bytes, bytes]:
    """The public and the secret key of a file that `fusionctl keygen` wrote."""
    from zmq.auth.certs import load_certificate

    try:
        read_text(Path(path).expanduser())  # it is of a sane size
        public, secret = load_certificate(Path(path).expanduser())
    except (InputError, OSError, ValueError) as error:
        raise InputError(f"cannot read a CURVE key from {path}: {error}") from error
    if secret is None or len(secret) != 40:
        raise InputError(f"{path} holds no secret key; name the .key_secret file")
    return public, secret


class _AllowList:
    def __init__(self, keys: tuple[str, ...]) -> None:
        self._keys = {key.encode() for key in keys}

    def callback(self, domain: str, key: bytes) -> bool:
        if key not in self._keys:
            log.warning("publish: refused a subscriber whose key is not in publish.allowed_keys", key=key.decode())
        return key in self._keys


class Publisher:
    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], config: Publish) -> None:
        self._authenticator: ThreadAuthenticator | None = None
        self._socket = context.socket(zmq.PUB)
        self._socket.setsockopt(zmq.LINGER, 0)
        self._socket.setsockopt(zmq.SNDHWM, QUEUED_MESSAGES)
        self._socket.setsockopt(zmq.MAXMSGSIZE, LONGEST_SUBSCRIPTION)
        self._socket.setsockopt(zmq.IPV6, "[" in config.endpoint)
        if config.secret_key_file:
            self._require_keys(context, config.secret_key_file, config.allowed_keys)
        elif not is_local(config.endpoint):
            log.warning("publish: anyone on the network can read the state; set publish.secret_key_file for CURVE")
        try:
            bind_alone(self._socket, config.endpoint.replace("//localhost:", "//127.0.0.1:"))
        except zmq.ZMQError as error:
            self.close()
            hint = "; is another fusiond running?" if error.errno == zmq.EADDRINUSE else ""
            raise InputError(
                f"publish.endpoint: cannot bind {config.endpoint}: {zmq.strerror(error.errno or 0)}{hint}"
            ) from error
        self.send = self._socket.send

    def _require_keys(self, context: zmq.Context[zmq.Socket[bytes]], key_file: str, allowed: tuple[str, ...]) -> None:
        from zmq.auth.thread import ThreadAuthenticator

        self._socket.curve_publickey, self._socket.curve_secretkey = read_key_pair(key_file)
        self._socket.curve_server = True
        self._authenticator = ThreadAuthenticator(context)
        self._authenticator.start()
        self._authenticator.configure_curve_callback(credentials_provider=_AllowList(allowed))

    def close(self) -> None:
        self._socket.close()
        if self._authenticator:
            self._authenticator.stop()
