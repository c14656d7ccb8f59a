"""The few UBX messages that the driver needs. A general UBX library would cost more start-up time than it saves code."""

import datetime
import struct
from itertools import accumulate
from math import atan2, hypot, pi, remainder, sqrt
from typing import Any, NamedTuple

from fusiond_drivers.gnss.gps_time import DAY_S, GPS_AHEAD_S

SYNC = b"\xb5\x62"
NAV_PVT, ACK, NAK, MON_VER = b"\x01\x07", b"\x05\x01", b"\x05\x00", b"\x0a\x04"
CFG_PRT, CFG_MSG, CFG_RATE = b"\x06\x00", b"\x06\x01", b"\x06\x08"
CFG_NAV5, CFG_VALSET = b"\x06\x24", b"\x06\x8a"
NAV_RELPOSNED = b"\x01\x3c"
NAV = b"\x01"  # the class of all navigation messages
PAYLOAD_SIZES = {
    NAV_PVT: range(84, 101),
    NAV_RELPOSNED: range(40, 65, 24),  # of its two versions
    ACK: range(2, 3),
    NAK: range(2, 3),
    MON_VER: range(40, 700),
    CFG_PRT: range(20, 21),
}
OTHER_NAV_SIZES = range(4, 100)  # the small ones: a false header must not hold back the sentences behind it

PVT = struct.Struct("<IHBBBBBBIiBBBBiiiiIIiiiiiIIHH")
KEY_PERIOD_MS, KEY_UART1_BAUD, KEY_STATIC_HOLD = 0x30210001, 0x40520001, 0x20250038
KEY_DYNAMIC_MODEL, KEY_HIGH_PRECISION = 0x20110021, 0x10930006
PORTABLE, AIRBORNE_4G = 0, 8  # dynamic models
# For each message on UART1: its class and id for CFG-MSG, and its key for CFG-VALSET.
MESSAGES = {
    "PVT": (NAV_PVT, 0x20910007),
    "RELPOSNED": (NAV_RELPOSNED, 0x2091008E),
    "GGA": (b"\xf0\x00", 0x209100BB),
    "GLL": (b"\xf0\x01", 0x209100CA),
    "GSA": (b"\xf0\x02", 0x209100C0),
    "GSV": (b"\xf0\x03", 0x209100C5),
    "RMC": (b"\xf0\x04", 0x209100AC),
    "VTG": (b"\xf0\x05", 0x209100B1),
    "GST": (b"\xf0\x07", 0x209100D4),
}
LONGEST_BASELINE_M = 30.0  # a longer one leads to a base station
# Flags of NAV-RELPOSNED: a good fix, a valid vector, fixed integers, and a base that moves; and what spoils them.
FIXED_MOVING_BASE, HEADING_VALID, FLOAT_OR_EXTRAPOLATED = 0x35, 0x100, 0xC8
_RELATIVE = {40: struct.Struct("<8x3i3bx2I4xI"), 64: struct.Struct("<8x3i12x3bx2I16xI")}
_RAM_LAYER = 1
_VALID_TIME = 0x02  # of NAV-PVT's flags
_PORT = struct.Struct("<4sIIHH4s")  # which one, its mode, its baud, the masks of its input and output, and flags
_UBX, _NMEA, _RTCM2, _RTCM3 = 0x01, 0x02, 0x04, 0x20
_USUAL_PORT = _PORT.pack(b"\1", 0x08D0, 0, _UBX | _NMEA | _RTCM2 | _RTCM3, _UBX | _NMEA, b"")  # UART1, 8N1
_SETS_MODEL, _SETS_STATIC_HOLD = 0x01, 0x40


class Frame(NamedTuple):
    kind: bytes
    payload: bytes


def payload_sizes(kind: bytes) -> range:
    return PAYLOAD_SIZES.get(kind, OTHER_NAV_SIZES if kind.startswith(NAV) else range(0))


def checksum(body: bytes) -> bytes:
    return bytes((sum(body) & 0xFF, sum(accumulate(body)) & 0xFF))


def frame(kind: bytes, payload: bytes = b"") -> bytes:
    body = kind + len(payload).to_bytes(2, "little") + payload
    return SYNC + body + checksum(body)


def _value_size(key: int) -> int:
    return {1: 1, 2: 1, 3: 2, 4: 4}[key >> 28]


def set_values(values: dict[int, int]) -> Frame:
    pairs = b"".join(
        key.to_bytes(4, "little") + value.to_bytes(_value_size(key), "little") for key, value in values.items()
    )
    return Frame(CFG_VALSET, bytes((0, _RAM_LAYER, 0, 0)) + pairs)


def legacy_baud(baud: int, present: bytes | None) -> Frame:
    """The one message sets all of a port, so the rest is repeated from its `present` settings, where it told them."""
    port, mode, _, inputs, outputs, flags = _PORT.unpack(present or _USUAL_PORT)
    return Frame(CFG_PRT, _PORT.pack(port, mode, baud, inputs, outputs | _UBX, flags))


def legacy_motion(model: int) -> Frame:
    """Sets the dynamic model, and a static hold of zero."""
    return Frame(CFG_NAV5, struct.pack("<HB33x", _SETS_MODEL | _SETS_STATIC_HOLD, model))


def legacy_rate(period_ms: int) -> Frame:
    return Frame(CFG_RATE, struct.pack("<HHH", period_ms, 1, 1))


def parse_pvt(payload: bytes) -> tuple[float, dict[str, Any]]:
    """The UTC time of day, and the fields of a fix with `usable` and `date` beside them.

    Some senders leave UTC unfilled, and their epochs are told apart by the GPS time of week.
    """
    (week_ms, year, month, day, hour, minute, second, valid, _, nano, kind, flags, _, sats, lon, lat, height, alt, sigma_h,
     sigma_v, vn, ve, vd, _, _, sigma_speed, _, _, flags3) = PVT.unpack_from(payload)  # fmt: skip
    fields: dict[str, Any] = {
        "usable": kind in (2, 3, 4) and bool(flags & 1) and not flags3 & 1,
        "lat": lat / 1e7,
        "lon": lon / 1e7,
        "alt": alt / 1e3,
        "ellipsoid_height": height / 1e3,
        "vn": vn / 1e3,
        "ve": ve / 1e3,
        "vd": vd / 1e3 if kind != 2 else None,
        "sigma_h": sigma_h / 1e3 / sqrt(2),  # hAcc covers both axes
        "sigma_v": sigma_v / 1e3,
        "sigma_speed": sigma_speed / 1e3,
        "sats": sats,
        "quality": {1: 5, 2: 4}.get(flags >> 6, 2 if flags & 2 else 1),
        "three_d": kind != 2,
    }
    try:
        fields["date"] = datetime.date(year, month, day) if valid & 1 else None
    except ValueError:
        fields["date"] = None
    stated, by_week = hour * 3600 + minute * 60 + second + nano * 1e-9, week_ms / 1e3 - GPS_AHEAD_S
    timed = valid & _VALID_TIME or abs(remainder(stated - by_week, DAY_S)) <= GPS_AHEAD_S
    return round(stated if timed else by_week, 2) % DAY_S, fields


def parse_relposned(payload: bytes) -> dict[str, float]:
    """The fields of a heading, or none unless the base moves with it, was just heard, and the integers are fixed."""
    *parts, sigma_north, sigma_east, flags = _RELATIVE[len(payload)].unpack(payload)
    north, east, down = (coarse / 1e2 + fine / 1e4 for coarse, fine in zip(parts[:3], parts[3:], strict=True))
    wanted = FIXED_MOVING_BASE | HEADING_VALID * (len(payload) > 40)  # the first version has no such flag
    if not (
        flags & (wanted | FLOAT_OR_EXTRAPOLATED) == wanted and 0 < (level := hypot(north, east)) < LONGEST_BASELINE_M
    ):
        return {}
    sigma = max(sigma_north, sigma_east) / 1e4 / level
    return {"heading": atan2(east, north) % (2 * pi), "sigma": sigma, "length": hypot(level, down)}
