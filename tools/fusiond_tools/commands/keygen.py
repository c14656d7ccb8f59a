import argparse
import os
from pathlib import Path

from zmq.auth.certs import create_certificates

from fusiond.errors import InputError
from fusiond.publisher import read_key_pair


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", type=Path, help="writes NAME.key and NAME.key_secret, and prints the public key")


def run(options: argparse.Namespace) -> int:
    for suffix in (".key", ".key_secret"):
        if Path(f"{options.name}{suffix}").exists():
            raise InputError(f"{options.name}{suffix} exists; remove it or choose another name")
    os.umask(0o077)
    try:
        _, secret_file = create_certificates(options.name.parent, options.name.name)
    except OSError as error:
        raise InputError(f"cannot write {options.name}.key: {error.strerror}") from error
    print(read_key_pair(secret_file)[0].decode())
    return 0
