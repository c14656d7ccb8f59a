"""A subscriber in a process of its own. For some seconds it notes when each state came, then prints that and its `t`."""

import json
import sys
import time

import zmq


def main(endpoint: str, seconds: float) -> None:
    socket = zmq.Context().socket(zmq.SUB)
    socket.subscribe("state")
    socket.connect(endpoint)
    received, end = [], time.monotonic() + seconds
    while time.monotonic() < end:
        frame = socket.recv()
        received.append((time.monotonic(), frame))
    print(json.dumps([(came, json.loads(frame[6:])["t"]) for came, frame in received]))


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]))
