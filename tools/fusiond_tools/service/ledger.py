"""Remembers what was installed, which tells a file that the user has edited from one that may be replaced."""

import hashlib
from pathlib import Path

import msgspec

from fusiond.errors import InputError
from fusiond.files import make_folder, write_whole

# The first release's files, which were copied by hand and so are in no ledger.
FIRST_RELEASE = {
    "e0366363288470e8",
    "7b02c9dbbf58ceba",
    "b730df57ed352d25",
    "647563a45c1d443e",
    "85ebca07e0792853",
}
DIGEST_DIGITS = 16


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:DIGEST_DIGITS]


class Ledger(msgspec.Struct):
    files: dict[str, str] = {}  # each one's digest, as it was last offered
    rules: dict[str, str] = {}  # udev's for each sensor, which may be unplugged at the next upgrade
    made_programs: bool = False

    @classmethod
    def read(cls, path: Path) -> "Ledger":
        try:
            return msgspec.json.decode(path.read_bytes(), type=cls) if path.exists() else cls()
        except msgspec.MsgspecError as error:
            raise InputError(f"{path} is damaged; remove it, and every installed file will count as edited") from error

    def write(self, path: Path) -> None:
        make_folder(path.parent)
        with write_whole(path) as stream:
            stream.write(msgspec.json.format(msgspec.json.encode(self)))

    def edited(self, path: Path) -> bool:
        return path.exists() and digest(path.read_bytes()) not in {self.files.get(str(path)), *FIRST_RELEASE}
