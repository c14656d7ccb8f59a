"""The yardstick: two serial ports to ZeroMQ, and nothing else. Arguments: the IMU's port, the GNSS port, an endpoint."""

import asyncio
import sys
import time

import serial_asyncio
import zmq


class Relay(asyncio.Protocol):
    def __init__(self, socket: zmq.Socket[bytes], topic: bytes) -> None:
        self._socket, self._topic = socket, topic

    def data_received(self, data: bytes) -> None:
        self._socket.send(b'%s {"t":%f,"data":"%s"}' % (self._topic, time.monotonic(), data.hex().encode()))


async def main(imu: str, gnss: str, endpoint: str) -> None:
    socket = zmq.Context().socket(zmq.PUB)
    socket.bind(endpoint)
    loop = asyncio.get_running_loop()
    await serial_asyncio.create_serial_connection(loop, lambda: Relay(socket, b"state"), imu, 115200)
    await serial_asyncio.create_serial_connection(loop, lambda: Relay(socket, b"gnss"), gnss, 115200)
    await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
