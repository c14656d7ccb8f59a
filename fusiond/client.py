"""Subscribes to a running daemon.

with Subscriber(State) as states:
    for state in states:
        steer(state.position, state.attitude)
"""

import time
from collections.abc import Iterator
from math import inf
from typing import Generic, Self, TypeVar, cast

import zmq

from fusiond import messages
from fusiond.messages import Event, Health, State, Valid

__all__ = ["Event", "Health", "State", "Subscriber"]

M = TypeVar("M", bound=State | Health | Event)

OLDEST_VALID_S = 0.5  # as the daemon promises of a state that is read at once
CRYSTAL_DRIFT = 1e-4  # s/s: the clocks of two computers differ by less


class _Ages:
    """How old a state is when it is read. The daemon may be on another machine, and so on another clock."""

    def __init__(self) -> None:
        self.looked_at = time.monotonic()  # no state was waiting then
        self._offset, self._offset_at = inf, 0.0  # the least of the reader's time less a state's, and when it was set
        self._seq = 0

    def of(self, state: State, now: float) -> float:
        if state.seq <= self._seq or not state.valid.attitude:  # as after a reboot or a suspend, which move its clock
            self._offset = inf
        seen, offset = now - state.t, self._offset + CRYSTAL_DRIFT * (now - self._offset_at)
        self._offset, self._offset_at, self._seq = min(offset, seen), now, state.seq
        if offset < inf:
            return seen - offset
        return min(now - self.looked_at, abs(seen))


class Subscriber(Generic[M]):
    def __init__(
        self,
        *kinds: type[M],
        endpoint: str = messages.DEFAULT_ENDPOINT,
        latest: bool | None = None,
        server_key: str | None = None,
        secret_key: str | None = None,
    ) -> None:
        """By default it gives the newest state, with no flag set if that is old, and every other message in turn.

        `latest=True` gives only the newest of one kind, whichever that is. `latest=False` gives every message as it was
        published, however old, for a log. The two keys are for CURVE.
        """
        if not kinds or (latest and len(kinds) > 1):
            raise ValueError("name at least one of State, Health and Event, and with latest=True exactly one")
        if bool(server_key) != bool(secret_key):
            raise ValueError("CURVE needs both server_key and secret_key")
        self._ages = None if latest is False else _Ages()
        # ZeroMQ keeps one message a socket, so the newest state needs a socket of its own.
        newest = [kind for kind in kinds if latest or (latest is None and kind is State)]
        self._sockets: list[zmq.Socket[bytes]] = []
        self._poller = zmq.Poller()
        for conflate, wanted in ((False, [kind for kind in kinds if kind not in newest]), (True, newest)):
            if not wanted:
                continue
            socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB)
            self._sockets.append(socket)
            socket.setsockopt(zmq.LINGER, 0)
            socket.setsockopt(zmq.CONFLATE, conflate)
            socket.setsockopt(zmq.IPV6, "[" in endpoint)
            if server_key and secret_key:
                socket.setsockopt(zmq.CURVE_SERVERKEY, server_key.encode())
                socket.setsockopt(zmq.CURVE_SECRETKEY, secret_key.encode())
                socket.setsockopt(zmq.CURVE_PUBLICKEY, zmq.curve_public(secret_key.encode()))
            for topic, kind in messages.TOPICS.items():
                if kind in wanted:
                    socket.subscribe(f"{topic} ")
            socket.connect(endpoint)
            self._poller.register(socket, zmq.POLLIN)

    def receive(self, timeout: float | None = None) -> M | None:
        """The next message, or None after `timeout` seconds."""
        if not (ready := self._poller.poll(0)):
            ready = self._poller.poll(None if timeout is None else max(round(timeout * 1000), 0))
            if self._ages:
                self._ages.looked_at = time.monotonic()
        if not ready:
            return None
        message = messages.decode(ready[0][0].recv())
        if self._ages and isinstance(message, State):
            now = time.monotonic()
            if self._ages.of(message, now) > OLDEST_VALID_S:
                message.mode, message.valid = "behind", Valid()
            self._ages.looked_at = now
        return cast(M, message)

    def __iter__(self) -> Iterator[M]:
        while True:
            yield cast(M, self.receive())

    def close(self) -> None:
        for socket in self._sockets:
            socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
