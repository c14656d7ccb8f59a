"""A simulated VN-100: it starts in the factory's state, answers commands, and refuses what the line cannot carry."""

import re
import struct
from math import degrees, inf
from pathlib import Path

import numpy as np

from fusiond.filter import rotation
from fusiond_drivers.sentence import checksum, frame
from fusiond_drivers.vectornav import commands
from fusiond_drivers.vectornav.packets import Layout, NoPacket, layout_at
from fusiond_tools.dataset import Dataset
from fusiond_tools.sim.port import Device
from fusiond_tools.sim.scenario import Fault, Imu

YMR, YMR_BYTES, FACTORY_ASCII_HZ = 14, 122, 40
FACTORY_FILTER = (0, 4, 4, 4, 0, 0, 3, 3, 3, 0)  # register 85: five windows, then five modes
ACCEL, GYRO = 1, 2  # their places among those five
GAP_S = 0.1  # a longer step in the table is a gap, and the device is silent through it
BOOTED_BEFORE_S = 1000.0
BAD_CHECKSUM, UNKNOWN_COMMAND, TOO_FEW, BAD_PARAMETER, NO_REGISTER = 3, 4, 5, 7, 8


class _Error(Exception):
    pass


class Vn100(Device):
    def __init__(self, link: Path, settings: Imu, dataset: Dataset, faults: list[Fault]) -> None:
        super().__init__(link, settings.baud, faults)
        self.refuse_binary = False  # a test may set it: register 75 then draws error 0C
        self._settings, self._dataset = settings, dataset
        self._times = {name: table[:, 0].copy() for name, table in dataset.tables.items()}
        self._heard = b""
        self.power_on(self._times["imu"][0])
        self._booted -= BOOTED_BEFORE_S

    def power_on(self, t: float) -> None:
        self.ascii_output, self.ascii_hz, self.paused = YMR, FACTORY_ASCII_HZ, False
        self.outputs: dict[int, tuple[int, int, Layout]] = {}  # by register: UART, divisor, layout
        self.filter: tuple[int, ...] = FACTORY_FILTER
        self._booted: float = t
        self._due: dict[int, float] = {}

    def _streams(self) -> dict[int, tuple[float, Layout | None]]:
        """The period and the layout of each output on the wired UART."""
        streams: dict[int, tuple[float, Layout | None]] = {
            register: (divisor / commands.INTERNAL_RATE_HZ, layout)
            for register, (uart, divisor, layout) in self.outputs.items()
            if uart & self._settings.uart
        }
        return streams | ({6: (1 / self.ascii_hz, None)} if self.ascii_output and self.ascii_hz else {})

    def speak(self, t: float) -> float:
        streams = {} if self.paused else self._streams()
        self._due = {register: self._due.get(register, t) for register in streams}
        for register, (period, layout) in streams.items():
            while (due := self._due[register]) <= t:
                self._due[register] += period
                if values := self._measure(due):
                    self.send(self._packet(layout, values) if layout else self._line(values), due)
        return min(self._due.values(), default=inf)

    def _latest(self, name: str, t: float, absent: list[float]) -> list[float]:
        if name not in self._times:
            return absent
        row = max(int(self._times[name].searchsorted(t, "right")) - 1, 0)
        return absent if self._dataset.lost[name][row] else list(self._dataset.tables[name][row, 1:].tolist())

    def _uptime(self, t: float) -> float:
        """A step takes the clock back to zero at most, and a reboot forgets it."""
        zero = self._booted
        for fault in self.active("clock_step", t):
            if fault.start > self._booted:
                zero = min(zero - fault.amount, fault.start)
        return max(t - zero, 0.0)

    def _filtered(self, sensor: int, t: float) -> tuple[float, ...] | None:
        """The table's mean over register 85's window. What lies between two outputs' windows is dropped."""
        window = max(self.filter[sensor] if self.filter[5 + sensor] & 1 else 1, 1) / commands.INTERNAL_RATE_HZ
        times = self._times["imu"]
        first, last = times.searchsorted((t - window + 1e-9, t - 1e-9)).tolist()
        if first < 1 or last >= len(times) or self._dataset.lost["imu"][last] or times[last] - times[last - 1] > GAP_S:
            return None
        weights = np.diff([t - window, *times[first:last], t]) / window
        with np.errstate(invalid="ignore"):
            mean = weights.dot(self._dataset.tables["imu"][first : last + 1, 1:]).tolist()
        return tuple(mean[:3] if sensor == GYRO else mean[3:])

    def _measure(self, t: float) -> dict[str, tuple[float, ...]] | None:
        gyro, accel, field = self._filtered(GYRO, t), self._filtered(ACCEL, t), tuple(self._latest("mag", t, [0.0] * 3))
        if not (gyro and accel):
            return None
        return {
            "time_startup_ns": (round(self._uptime(t) * 1e6) * 1000,),
            "uncomp_gyro": gyro, "gyro": gyro, "uncomp_accel": accel, "accel": accel,
            "uncomp_mag_gauss": field, "mag_gauss": field,
            "temp_c": (25.0,), "pressure_kpa": (self._latest("baro", t, [0.0])[0] / 1e3,),
        }  # fmt: skip

    @staticmethod
    def _packet(layout: Layout, values: dict[str, tuple[float, ...]]) -> bytes:
        """The onboard attitude filter is not simulated, and its fields are zero."""
        return layout.pack(
            {name: values.get(name, (0.0,) * (where.stop - where.start)) for name, where in layout.names}
        )

    @staticmethod
    def _line(values: dict[str, tuple[float, ...]]) -> bytes:
        roll, pitch, _ = rotation.to_euler(rotation.level(values["accel"]))
        parts = (
            ("+08.3f", (0.0, degrees(pitch), degrees(roll))),
            ("+08.4f", values["mag_gauss"]),
            ("+07.3f", values["accel"]),
            ("+010.6f", values["gyro"]),
        )
        return frame("VNYMR," + ",".join(format(value, form) for form, vector in parts for value in vector))

    def hear(self, data: bytes, t: float) -> None:
        *lines, self._heard = (self._heard[-256:] + data).split(b"\n")
        for line in lines:
            if command := re.search(rb"\$(VN[ -~]*)\*(\w\w)\r?$", line):
                self.commands.append(command[1])
                try:
                    if command[2] not in (b"XX", b"%02X" % checksum(command[1])):
                        raise _Error(BAD_CHECKSUM)
                    self._obey(command[1].decode(), t)
                except (_Error, ValueError, IndexError) as error:
                    code = (
                        error.args[0]
                        if isinstance(error, _Error)
                        else TOO_FEW
                        if isinstance(error, IndexError)
                        else BAD_PARAMETER
                    )
                    self.send(frame(f"VNERR,{code:02X}"), t)

    def _obey(self, command: str, t: float) -> None:
        name, *fields = command.split(",")
        if name == "VNRRG":
            self.send(frame(f"VNRRG,{int(fields[0]):02},{self._read(int(fields[0]), fields[1:])}"), t)
            return
        baud = self._write(int(fields[0]), fields[1:]) if name == "VNWRG" else self.baud
        if name == "VNASY":
            self.paused = fields[0] == "0"
        elif name not in ("VNWRG", "VNWNV", "VNRST", "VNRFS"):
            raise _Error(UNKNOWN_COMMAND)
        self.send(frame(command), t)  # the echo leaves at the old baud
        self.baud = baud
        if name in ("VNRST", "VNRFS"):
            self.faults.append(Fault("imu", "reboot", t + 0.05))

    def _read(self, register: int, uart: list[str]) -> object:
        if register in commands.OUTPUT_REGISTERS:
            return self._output(register)
        if register == 7 and uart and int(uart[0]) != self._settings.uart:
            return FACTORY_ASCII_HZ
        registers = {
            1: "VN-100T-CR", 2: 7, 3: self._settings.serial_number, 4: "3.1.0.0", 5: self.baud, 6: self.ascii_output,
            7: self.ascii_hz, 26: "+1.0,+0.0,+0.0,+0.0,+1.0,+0.0,+0.0,+0.0,+1.0", 85: ",".join(map(str, self.filter)),
        }  # fmt: skip
        if register not in registers:
            raise _Error(NO_REGISTER)
        return registers[register]

    def _output(self, register: int) -> str:
        if register not in self.outputs:
            return "0,0,00"
        uart, divisor, layout = self.outputs[register]
        words = (f"{word:04X}" for (word,) in struct.iter_unpack("<H", layout.header[2:]))
        return ",".join([str(uart), str(divisor), f"{layout.header[1]:02X}", *words])

    def _overloaded(self, baud: int) -> bool:
        """Each UART is checked against its own baud. The one that is not wired is as the factory left it."""
        wired = sum((layout.length if layout else YMR_BYTES) / period for period, layout in self._streams().values())
        other = YMR_BYTES * FACTORY_ASCII_HZ + sum(
            layout.length * commands.INTERNAL_RATE_HZ / divisor
            for uart, divisor, layout in self.outputs.values()
            if uart & ~self._settings.uart
        )
        return wired > baud / 10 or other > commands.BAUDS[0] / 10

    def _write(self, register: int, fields: list[str]) -> int:
        """The baud after the write."""
        before, baud = (self.ascii_output, self.ascii_hz, dict(self.outputs)), self.baud
        if register == 5:
            if (baud := int(fields[0])) not in commands.BAUDS:
                raise _Error(BAD_PARAMETER)
        elif register == 6:
            if len(fields) < 2 or int(fields[1]) == self._settings.uart:
                self.ascii_output = int(fields[0])
        elif register == 7:
            self.ascii_hz = int(fields[0])
        elif register == 85:
            self.filter = tuple(int(fields[place]) for place in range(len(FACTORY_FILTER)))
        elif register in commands.OUTPUT_REGISTERS:
            header = (
                b"\xfa"
                + bytes((int(fields[2], 16),))
                + b"".join((int(word, 16) & 0xFFFF).to_bytes(2, "little") for word in fields[3:])
            )
            layout = layout_at(header, 0)
            if isinstance(layout, NoPacket) or layout.header != header or int(fields[1]) < 1:
                raise _Error(BAD_PARAMETER)
            self.outputs[register] = int(fields[0]), int(fields[1]), layout
        else:
            raise _Error(NO_REGISTER)
        if self._overloaded(baud) or (self.refuse_binary and register == 75 and int(fields[0])):
            self.ascii_output, self.ascii_hz, self.outputs = before
            raise _Error(commands.BAUD_TOO_LOW)
        return baud
