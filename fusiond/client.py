"""Subscribes to a running daemon.

with Subscriber(State, latest=True) as states:
    for state in states:
        steer(state.position, state.attitude)
"""

from collections.abc import Iterator
from typing import Generic, Self, TypeVar, cast

import zmq

from fusiond import messages
from fusiond.messages import Event, Health, State

__all__ = ["Event", "Health", "State", "Subscriber"]

M = TypeVar("M", bound=State | Health | Event)


class Subscriber(Generic[M]):
    def __init__(
        self,
        *kinds: type[M],
        endpoint: str = messages.DEFAULT_ENDPOINT,
        latest: bool = False,
        server_key: str | None = None,
        secret_key: str | None = None,
    ) -> None:
        """`latest` keeps only the newest message, as a controller wants. The two keys are for CURVE."""
        if not kinds or (latest and len(kinds) > 1):
            raise ValueError("name at least one of State, Health and Event, and with latest=True exactly one")
        if bool(server_key) != bool(secret_key):
            raise ValueError("CURVE needs both server_key and secret_key")
        self._socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.SUB)
        self._socket.setsockopt(zmq.LINGER, 0)
        self._socket.setsockopt(zmq.CONFLATE, latest)
        self._socket.setsockopt(zmq.IPV6, "[" in endpoint)
        if server_key and secret_key:
            self._socket.setsockopt(zmq.CURVE_SERVERKEY, server_key.encode())
            self._socket.setsockopt(zmq.CURVE_SECRETKEY, secret_key.encode())
            self._socket.setsockopt(zmq.CURVE_PUBLICKEY, zmq.curve_public(secret_key.encode()))
        for topic, kind in messages.TOPICS.items():
            if kind in kinds:
                self._socket.subscribe(f"{topic} ")
        self._socket.connect(endpoint)

    def receive(self, timeout: float | None = None) -> M | None:
        """The next message, or None after `timeout` seconds."""
        if not self._socket.poll(None if timeout is None else max(round(timeout * 1000), 0)):
            return None
        return cast(M, messages.decode(self._socket.recv()))

    def __iter__(self) -> Iterator[M]:
        while True:
            yield cast(M, self.receive())

    def close(self) -> None:
        self._socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
