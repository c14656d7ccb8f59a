"""The layout of VectorNav binary packets, for any selection of groups and fields."""

import struct
from binascii import crc_hqx
from collections.abc import Mapping
from enum import Enum
from functools import lru_cache
from typing import NamedTuple

SYNC = 0xFA
LONGEST_PACKET = 2000  # bytes: where the vendor's own parser gives up
COMMON, TIME, IMU, GNSS, ATTITUDE, INS, GNSS2, GNSS3 = 0, 1, 2, 3, 4, 5, 6, 12

_GNSS_SIZES = (8, 8, 2, 1, 1, 24, 24, 12, 12, 12, 4, 4, 2, 28, 2, 0, 12, 2, 8)
FIELD_SIZES = {  # bytes, by bit; 0 is undefined
    COMMON: (8, 8, 8, 12, 16, 12, 24, 12, 12, 24, 20, 28, 2, 4, 8),
    TIME: (8, 8, 8, 2, 8, 8, 8, 4, 4, 1),
    IMU: (2, 12, 12, 12, 4, 4, 16, 12, 12, 12, 12, 2, 40),
    GNSS: _GNSS_SIZES,
    ATTITUDE: (2, 12, 16, 36, 12, 12, 12, 12, 12, 12, 28, 24, 12, 4),
    INS: (2, 24, 24, 12, 12, 12, 12, 12, 12, 4, 4, 68, 64),
    GNSS2: _GNSS_SIZES,
    GNSS3: _GNSS_SIZES,
}
_LISTS = {14: (0, 8), 16: (10, 28)}  # GNSS fields that end in a list: where its count is, and an entry's size

# What each field holds, in order: a name and a struct format.
FIELDS: dict[tuple[int, int], tuple[tuple[str, str], ...]] = {
    (COMMON, 0): (("time_startup_ns", "Q"),),
    (COMMON, 3): (("ypr_deg", "3f"),),
    (COMMON, 4): (("quaternion_xyzw", "4f"),),
    (COMMON, 5): (("gyro", "3f"),),
    (COMMON, 8): (("accel", "3f"),),
    (COMMON, 9): (("uncomp_accel", "3f"), ("uncomp_gyro", "3f")),
    (COMMON, 10): (("mag_gauss", "3f"), ("temp_c", "f"), ("pressure_kpa", "f")),
    (COMMON, 11): (("delta_time", "f"), ("delta_theta_deg", "3f"), ("delta_velocity", "3f")),
    (TIME, 0): (("time_startup_ns", "Q"),),
    (IMU, 1): (("uncomp_mag_gauss", "3f"),),
    (IMU, 2): (("uncomp_accel", "3f"),),
    (IMU, 3): (("uncomp_gyro", "3f"),),
    (IMU, 4): (("temp_c", "f"),),
    (IMU, 5): (("pressure_kpa", "f"),),
    (IMU, 6): (("delta_time", "f"), ("delta_theta_deg", "3f")),
    (IMU, 7): (("delta_velocity", "3f"),),
    (IMU, 8): (("mag_gauss", "3f"),),
    (IMU, 9): (("accel", "3f"),),
    (IMU, 10): (("gyro", "3f"),),
    (ATTITUDE, 1): (("ypr_deg", "3f"),),
    (ATTITUDE, 2): (("quaternion_xyzw", "4f"),),
    (ATTITUDE, 3): (("dcm_wire_order", "9f"),),
    (ATTITUDE, 4): (("mag_ned_gauss", "3f"),),
    (ATTITUDE, 5): (("accel_ned", "3f"),),
    (ATTITUDE, 8): (("ypr_u_deg", "3f"),),
}

Values = Mapping[str, tuple[float, ...]]


class NoPacket(Enum):
    INCOMPLETE = "more bytes are needed"
    FALSE_HEADER = "the sync byte starts no packet"


class Layout(NamedTuple):
    header: bytes
    length: int  # from the sync byte to the CRC's end
    payload: struct.Struct
    names: tuple[tuple[str, slice], ...]

    def unpack(self, buffer: bytes | bytearray, start: int) -> Values:
        flat = self.payload.unpack_from(buffer, start + len(self.header))
        return {name: flat[where] for name, where in self.names}

    def pack(self, values: Values) -> bytes:
        body = self.header[1:] + self.payload.pack(*(value for name, _ in self.names for value in values[name]))
        return self.header[:1] + body + crc_hqx(body, 0).to_bytes(2, "big")


def _bits(buffer: bytes | bytearray, at: int, width: int) -> tuple[list[int], int] | NoPacket:
    """The set bits of a word whose top bit says that a second one follows, and where they end."""
    bits: list[int] = []
    for index in range(2):
        if at + width > len(buffer):
            return NoPacket.INCOMPLETE
        word, size = int.from_bytes(buffer[at : at + width], "little"), 8 * width
        at += width
        bits += [index * size + bit for bit in range(size - 1) if word >> bit & 1]
        if not word >> (size - 1):
            # All-zero data has a CRC of zero too, so an empty selection must not pass.
            return (bits, at) if bits else NoPacket.FALSE_HEADER
    return NoPacket.FALSE_HEADER


def layout_at(buffer: bytes | bytearray, start: int) -> Layout | NoPacket:
    """The layout that the header at `start` describes. Its CRC is the caller's to check."""
    groups = _bits(buffer, start + 1, 1)
    if isinstance(groups, NoPacket):
        return groups
    at, selected = groups[1], []
    for group in groups[0]:
        fields = _bits(buffer, at, 2) if group in FIELD_SIZES else NoPacket.FALSE_HEADER
        if isinstance(fields, NoPacket):
            return fields
        at, sizes = fields[1], FIELD_SIZES[group]
        if any(bit >= len(sizes) or not sizes[bit] for bit in fields[0]):
            return NoPacket.FALSE_HEADER
        selected += [(group, bit) for bit in fields[0]]
    header, parts = bytes(buffer[start:at]), []
    for group, bit in selected:
        size = FIELD_SIZES[group][bit]
        if FIELD_SIZES[group] is _GNSS_SIZES and bit in _LISTS:
            count_at, entry = _LISTS[bit]
            if at + count_at >= len(buffer):
                return NoPacket.INCOMPLETE
            size += entry * buffer[at + count_at]
        parts.append((group, bit, size))
        at += size
    return _layout(header, tuple(parts)) if at + 2 - start <= LONGEST_PACKET else NoPacket.FALSE_HEADER


@lru_cache(maxsize=32)
def _layout(header: bytes, parts: tuple[tuple[int, int, int], ...]) -> Layout:
    form, names, count = "<", [], 0
    for group, bit, size in parts:
        if (group, bit) not in FIELDS:
            form += f"{size}x"
        for name, code in FIELDS.get((group, bit), ()):
            width = int(code[:-1] or 1)
            form += code
            names.append((name, slice(count, count + width)))
            count += width
    payload = struct.Struct(form)
    return Layout(header, len(header) + payload.size + 2, payload, tuple(names))
