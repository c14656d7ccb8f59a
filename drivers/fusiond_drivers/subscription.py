"""Reads one ZeroMQ endpoint on the event loop, with a bound on the time that a flood can take from it."""

import asyncio
import errno
import re
import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import cast

import structlog
import zmq
from zmq.utils.monitor import parse_monitor_message

from fusiond_drivers.streams import LONGEST_MESSAGE

log = structlog.get_logger()

FASTEST_HZ = 500.0  # messages beyond it are dropped unread
FASTEST_IMU_HZ = 2000.0  # likewise, of an IMU, and of the ranges to all beacons
BURST_S = 0.2  # of messages at that rate: a sender that stalled for a moment may catch up
BATCH, BATCH_PAUSE_S = 200, 0.005  # a flood is drained in batches of under a millisecond, with the IMU's turn between
WIRE_LIMIT_BYTES = 65536  # ZeroMQ drops a peer that sends more, without reading it
QUEUED_MESSAGES = 400
RECONNECT_S = 2
MOST_UNKNOWN = 8  # topics that are counted by name
OTHER_TOPICS = "(others)"
_READABLE = int(zmq.POLLIN)
_TOPIC = re.compile(rb"[\w/.-]{0,40}")


@dataclass
class Route:
    """Where one topic's messages go."""

    on_data: Callable[[bytes], None]
    drops: Counter[str]
    fastest: float = FASTEST_HZ
    allowance: float = 0.0
    read_at: float = 0.0


class Subscription:
    def __init__(
        self, context: zmq.Context[zmq.Socket[bytes]], endpoint: str, routes: Mapping[str, Route], unknown: Counter[str]
    ) -> None:
        """It hears every topic, so as to count in `unknown` those that have no route."""
        self._endpoint, self._unknown = endpoint, unknown
        self._routes = {topic.encode(): route for topic, route in routes.items()}
        self._socket = context.socket(zmq.SUB)
        for option, value in (
            (zmq.LINGER, 0),
            (zmq.RCVHWM, QUEUED_MESSAGES),
            (zmq.RCVBUF, WIRE_LIMIT_BYTES),
            (zmq.MAXMSGSIZE, WIRE_LIMIT_BYTES),
            (zmq.IPV6, "[" in endpoint),
            (zmq.TCP_KEEPALIVE, 1),  # a sender that loses its power closes nothing
            (zmq.TCP_KEEPALIVE_IDLE, RECONNECT_S),
            (zmq.TCP_KEEPALIVE_INTVL, 1),
            (zmq.TCP_KEEPALIVE_CNT, RECONNECT_S),
        ):
            self._socket.setsockopt(option, value)
        self._socket.subscribe(b"")
        self._hears_all = True
        self._monitor = self._socket.get_monitor_socket(
            zmq.EVENT_CONNECTED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
        )
        self._socket.connect(endpoint)
        self._events = cast(Callable[[int], int], self._socket.get)
        self._resume: asyncio.TimerHandle | None = None

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        loop.add_reader(self._socket.FD, self._drain)
        try:
            while True:
                self._drain()
                await asyncio.sleep(RECONNECT_S / 2)
                if self._dropped():
                    self._redial()
        finally:
            loop.remove_reader(self._socket.FD)
            if self._resume:
                self._resume.cancel()
            self._socket.disable_monitor()
            self._monitor.close(0)
            self._socket.close()

    def _dropped(self) -> bool:
        """ZeroMQ dials again a peer that has gone, but never one that it has dropped itself."""
        last = None
        while self._monitor.poll(0 if last != zmq.EVENT_DISCONNECTED else 1):
            last = parse_monitor_message(self._monitor.recv_multipart())["event"]
        return last == zmq.EVENT_DISCONNECTED

    def _redial(self) -> None:
        if self._hears_all:  # another topic, such as a camera's frames, must not cost the ones that are wanted
            log.warning(
                f"{self._endpoint} sent over {WIRE_LIMIT_BYTES} bytes at once; its other topics are no longer counted"
            )
            for topic in self._routes:
                self._socket.subscribe(topic)
            self._socket.unsubscribe(b"")
            self._hears_all = False
        try:
            self._socket.disconnect(self._endpoint)
        except zmq.ZMQError as error:
            if error.errno != errno.ENOENT:
                raise
        self._socket.connect(self._endpoint)

    def _drain(self) -> None:
        for _ in range(BATCH):
            if not self._events(zmq.EVENTS) & _READABLE:  # half the cost of asking for a message that is not there
                return
            self._route(self._socket.recv(zmq.NOBLOCK))
        loop = asyncio.get_running_loop()
        loop.remove_reader(self._socket.FD)
        if self._resume:
            self._resume.cancel()
        self._resume = loop.call_later(BATCH_PAUSE_S, self._read_on)

    def _route(self, data: bytes) -> None:
        topic = found[0] if (found := _TOPIC.match(data)) else b""
        if not (route := self._routes.get(topic)):
            name = topic.decode() or OTHER_TOPICS
            self._unknown[name if name in self._unknown or len(self._unknown) < MOST_UNKNOWN else OTHER_TOPICS] += 1
            return
        now = time.monotonic()
        route.allowance = min(route.allowance + (now - route.read_at) * route.fastest, BURST_S * route.fastest)
        route.read_at = now
        if route.allowance < 1:
            route.drops["flooding"] += 1
        elif len(data) > LONGEST_MESSAGE:
            route.drops["too long"] += 1
        else:
            route.allowance -= 1
            route.on_data(data)

    def _read_on(self) -> None:
        asyncio.get_running_loop().add_reader(self._socket.FD, self._drain)
        self._drain()
