"""Publishes an IMU for a daemon that has `imu: {endpoint: "tcp://127.0.0.1:5603"}`."""

import json
import random
import sys
import time

import zmq


def read_imu():
    """Put your driver here: rad/s, and specific force in m/s^2, which is -9.8 along an axis that points down."""
    time.sleep(0.01)
    return [random.gauss(0, 0.001) for _ in range(3)], [random.gauss(mean, 0.02) for mean in (0, 0, -9.81)]


socket = zmq.Context().socket(zmq.PUB)
socket.bind(sys.argv[1] if sys.argv[1:] else "tcp://127.0.0.1:5603")
while True:
    gyro, accel = read_imu()
    socket.send_string("imu " + json.dumps({"t": time.monotonic(), "gyro": gyro, "accel": accel}))
