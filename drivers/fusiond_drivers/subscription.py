"""Reads one ZeroMQ topic on the event loop, with a bound on the time that a flood can take from it."""

import asyncio
import errno
import time
from collections import Counter
from collections.abc import Callable
from typing import cast

import zmq

from fusiond_drivers.streams import LONGEST_MESSAGE

FASTEST_HZ = 500.0  # messages beyond it are dropped unread
BURST = 100.0  # messages: a sender that stalled for a moment may catch up
BATCH, BATCH_PAUSE_S = 200, 0.005  # a flood is drained in batches of under a millisecond, with the IMU's turn between
WIRE_LIMIT_BYTES = 65536  # ZeroMQ drops a peer that sends more, without reading it
QUEUED_MESSAGES = 200
RECONNECT_S = 2.0
_READABLE = int(zmq.POLLIN)


class Subscription:
    def __init__(
        self,
        context: zmq.Context[zmq.Socket[bytes]],
        endpoint: str,
        topic: str,
        on_data: Callable[[bytes], None],
        drops: Counter[str],
    ) -> None:
        self._endpoint, self._on_data, self._drops = endpoint, on_data, drops
        self._socket = context.socket(zmq.SUB)
        self._socket.setsockopt(zmq.LINGER, 0)
        self._socket.setsockopt(zmq.RCVHWM, QUEUED_MESSAGES)
        self._socket.setsockopt(zmq.RCVBUF, WIRE_LIMIT_BYTES)
        self._socket.setsockopt(zmq.MAXMSGSIZE, WIRE_LIMIT_BYTES)
        self._socket.subscribe(topic)
        self._socket.connect(endpoint)
        self._events = cast(Callable[[int], int], self._socket.get)
        self._allowance, self._read_at = BURST, 0.0
        self._resume: asyncio.TimerHandle | None = None

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        loop.add_reader(self._socket.FD, self._drain)
        try:
            while True:
                self._drain()
                await asyncio.sleep(RECONNECT_S)
                if time.monotonic() - self._read_at > RECONNECT_S:  # a dropped peer is never dialled again otherwise
                    self._redial()
        finally:
            loop.remove_reader(self._socket.FD)
            if self._resume:
                self._resume.cancel()
            self._socket.close()

    def _redial(self) -> None:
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
            data = self._socket.recv(zmq.NOBLOCK)
            now = time.monotonic()
            self._allowance, self._read_at = min(self._allowance + (now - self._read_at) * FASTEST_HZ, BURST), now
            if self._allowance < 1:
                self._drops["flooding"] += 1
            elif len(data) > LONGEST_MESSAGE:
                self._drops["too long"] += 1
            else:
                self._allowance -= 1
                self._on_data(data)
        loop = asyncio.get_running_loop()
        loop.remove_reader(self._socket.FD)
        if self._resume:
            self._resume.cancel()
        self._resume = loop.call_later(BATCH_PAUSE_S, self._read_on)

    def _read_on(self) -> None:
        asyncio.get_running_loop().add_reader(self._socket.FD, self._drain)
        self._drain()
