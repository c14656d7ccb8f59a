"""What the driver asks a VN-100 for, and whether the line can carry it."""

from typing import NamedTuple

BAUDS = (115200, 230400, 460800, 921600, 57600, 38400, 19200, 9600, 128000)  # the factory's first
INTERNAL_RATE_HZ = 800

# TimeStartup, then UncompMag, UncompAccel, UncompGyro, Temp and Pres. The Common group's Imu field is avoided because
# the manuals disagree on its order.
OUTPUT_FIELDS = "06,0001,003E"
PACKET_BYTES = 60
OUTPUT_REGISTERS = (75, 76, 77)  # the three binary outputs, which both UARTs share

ERRORS = {
    0x01: "hard fault",
    0x02: "input overflow",
    0x03: "bad checksum",
    0x04: "unknown command",
    0x05: "too few parameters",
    0x06: "too many parameters",
    0x07: "bad parameter",
    0x08: "no such register",
    0x09: "write not allowed",
    0x0A: "watchdog reset",
    0x0B: "output overflow",
    0x0C: "baud too low for the output",
    0xFF: "error queue overflow",
}
BAUD_TOO_LOW = 0x0C


class Output(NamedTuple):
    """What such a register holds."""

    uarts: int = 0  # a mask: 0 is off, and 3 is both
    rest: str = "8,01,0001"  # the divisor and the fields

    @classmethod
    def of_reply(cls, values: list[str]) -> "Output":
        return cls(int(values[0]), ",".join(values[1:])) if values[1:] and values[0] in ("1", "2", "3") else cls()

    def command(self, register: int, without_uart: int = 0) -> str:
        return f"VNWRG,{register},{self.uarts & ~without_uart},{self.rest}"


def binary_output(register: int, uart: int, rate: int) -> str:
    return f"VNWRG,{register},{uart},{INTERNAL_RATE_HZ // rate},{OUTPUT_FIELDS}"


def averaging(rate: int) -> str:
    """The device drops the samples between two outputs, so vibration aliases unless the window spans them all."""
    window = INTERNAL_RATE_HZ // rate
    return f"VNWRG,85,0,{window},{window},4,0,0,3,3,3,0"  # only the accelerometer's and the gyro's leave the factory's


def bandwidth(rate: int, baud: int) -> str:
    return f"{rate} Hz needs {rate * PACKET_BYTES} B/s and {baud} baud carries {baud // 10}"


def refusal(rate: int, baud: int) -> str | None:
    """Why a VN-100 cannot stream at this rate and baud, if it cannot."""
    if baud not in BAUDS:
        return f"imu.baud: a VN-100 takes {', '.join(map(str, sorted(BAUDS)))}, not {baud}"
    if INTERNAL_RATE_HZ % rate:
        return f"imu.rate: {rate} Hz does not divide {INTERNAL_RATE_HZ}; use 50, 100, 200, 400 or 800"
    if rate * PACKET_BYTES > baud // 10:
        enough = min(option for option in BAUDS if option != 128000 and rate * PACKET_BYTES <= option // 10)
        return f"imu.rate: {bandwidth(rate, baud)}; set imu.baud to {enough}"
    return None
