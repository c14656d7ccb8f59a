"""Publishes a table over ZeroMQ, as a SLAM sidecar, a motor controller or a user's own driver would."""

from math import inf
from typing import Any

import zmq

from fusiond.errors import InputError
from fusiond.inputs import topic_of
from fusiond.publisher import bind_alone
from fusiond_drivers import streams
from fusiond_drivers.streams import FixMessage, ImuMessage, PoseMessage
from fusiond_tools.dataset import Dataset
from fusiond_tools.sim.scenario import Fault

CLOCK_OFFSET_S = 1.5e9  # the sender has a clock of its own


def bind(endpoint: str) -> zmq.Socket[bytes]:
    socket: zmq.Socket[bytes] = zmq.Context().socket(zmq.PUB)
    socket.setsockopt(zmq.LINGER, 0)
    try:
        bind_alone(socket, endpoint)
    except zmq.ZMQError as error:
        socket.close()
        raise InputError(f"cannot bind {endpoint}: {zmq.strerror(error.errno or 0)}") from error
    return socket


class TablePublisher:
    def __init__(
        self, name: str, socket: zmq.Socket[bytes], dataset: Dataset, latency: float, faults: list[Fault]
    ) -> None:
        self.faults = faults
        self._name, self._socket, self._dataset, self._latency = name, socket, dataset, latency
        self._form = dataset.kinds.get(name, name)
        self._row = 0
        self._riders = {rider: 0 for rider in ("mag", "baro") if name == "imu" and rider in dataset.tables}

    def _rider(self, name: str, t: float) -> Any:
        """The newest values of a sensor that the IMU's message carries, if they have not been sent."""
        if name not in self._riders:
            return None
        table, sent = self._dataset.tables[name], self._riders[name]
        row = self._riders[name] = int(table[:, 0].searchsorted(t, side="right"))
        return table[row - 1, 1:].tolist() if row > sent and not self._dataset.lost[name][row - 1] else None

    def _message(self, t: float, values: list[Any], lost: bool) -> streams.Message | None:
        v: list[Any] = [None if each != each else each for each in values]
        if self._form in ("vslam", "pose"):
            pose = PoseMessage(t, tracking=not lost, map=int(v[7] or 0))
            if pose.tracking:
                pose.position, pose.attitude = (v[0], v[1], v[2]), (v[3], v[4], v[5], v[6])
            return pose
        if lost:
            return None
        if self._form == "imu":
            pressure = self._rider("baro", t)
            return ImuMessage(
                t, (v[0], v[1], v[2]), (v[3], v[4], v[5]), self._rider("mag", t), pressure and pressure[0]
            )
        if self._form == "gnss":
            return FixMessage(t, v[0], v[1], v[2], (v[3], v[4], v[5]), v[6], v[7], v[10] and int(v[10]))
        return (streams.KINDS | streams.TOPICS)[self._form](t, *v)

    def step(self, t: float) -> float:
        table, lost = self._dataset.tables[self._name], self._dataset.lost[self._name]
        offset = CLOCK_OFFSET_S + sum(
            fault.amount for fault in self.faults if fault.start <= t < fault.end and fault.kind == "clock_step"
        )
        while self._row < len(table) and table[self._row, 0] + self._latency <= t:
            measured, *values = table[self._row].tolist()
            if message := self._message(measured, values, lost[self._row]):
                message.t, message.sent = measured + offset, t + offset
                self._socket.send(streams.encode(message, topic_of(self._name)))
            self._row += 1
        return float(table[self._row, 0] + self._latency) if self._row < len(table) else inf
