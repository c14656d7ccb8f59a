"""Publishes a table of poses or wheel speeds over ZeroMQ, as a SLAM sidecar or a motor controller would."""

from math import inf

import zmq

from fusiond.errors import InputError
from fusiond.publisher import bind_alone
from fusiond_drivers import streams
from fusiond_drivers.streams import PoseMessage, WheelMessage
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
    def __init__(self, name: str, endpoint: str, dataset: Dataset, latency: float, faults: list[Fault]) -> None:
        self.endpoint, self.faults = endpoint, faults
        self._name, self._dataset, self._latency = name, dataset, latency
        self._socket = bind(endpoint)
        self._row = 0

    def step(self, t: float) -> float:
        table, lost = self._dataset.tables[self._name], self._dataset.lost[self._name]
        offset = CLOCK_OFFSET_S + sum(fault.amount for fault in self.faults if fault.start <= t < fault.end)
        while self._row < len(table) and table[self._row, 0] + self._latency <= t:
            measured, *v = table[self._row].tolist()
            if self._name == "vslam":
                pose = PoseMessage(
                    measured + offset, t + offset, tracking=not lost[self._row], map=int(v[7]) if v[7] == v[7] else 0
                )
                if pose.tracking:
                    pose.position, pose.attitude = (v[0], v[1], v[2]), (v[3], v[4], v[5], v[6])
                self._socket.send(streams.encode(pose))
            elif not lost[self._row]:
                self._socket.send(streams.encode(WheelMessage(measured + offset, v[0], t + offset)))
            self._row += 1
        return float(table[self._row, 0] + self._latency) if self._row < len(table) else inf

    def close(self) -> None:
        self._socket.context.destroy()
