"""Flags that several commands share."""

import argparse
from math import inf
from typing import Any

import zmq

from fusiond.client import M, Subscriber
from fusiond.errors import InputError
from fusiond.messages import DEFAULT_ENDPOINT
from fusiond.publisher import read_key_pair

POSE_ENDPOINT, WHEEL_ENDPOINT = "tcp://127.0.0.1:5601", "tcp://127.0.0.1:5602"
SENSOR_ENDPOINT = "tcp://127.0.0.1:5603"


def positive(text: str) -> float:
    if not 0 < float(text) < inf:
        raise argparse.ArgumentTypeError(f"{text} is not a positive number")
    return float(text)


def finite(text: str) -> float:
    if not abs(float(text)) < inf:
        raise argparse.ArgumentTypeError(f"{text} is not a finite number")
    return float(text)


def add_subscription(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--endpoint", default=DEFAULT_ENDPOINT, help="where the daemon publishes (default: %(default)s)"
    )
    parser.add_argument("--server-key", metavar="KEY", help="for CURVE: the daemon's public key")
    parser.add_argument("--key-file", metavar="FILE", help="for CURVE: this client's .key_secret file")


def subscribe(options: argparse.Namespace, *kinds: type[M], latest: bool | None = None) -> Subscriber[M]:
    keys: dict[str, Any] = {"server_key": options.server_key}
    if options.key_file:
        keys["secret_key"] = read_key_pair(options.key_file)[1].decode()
    try:
        return Subscriber(*kinds, endpoint=options.endpoint, latest=latest, **keys)
    except ValueError as error:
        raise InputError("CURVE needs both --server-key and --key-file") from error
    except zmq.ZMQError as error:
        raise InputError(
            f"cannot connect to {options.endpoint}: {error}; an endpoint looks like {DEFAULT_ENDPOINT}"
        ) from error
