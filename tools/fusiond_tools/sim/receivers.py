"""What all simulated GNSS receivers share, and an MTK3339. Each starts in the factory's state."""

import re
from abc import abstractmethod
from collections import deque
from math import degrees, inf
from pathlib import Path

import numpy as np

from fusiond.storage import tables
from fusiond_drivers.samples import GnssFix
from fusiond_drivers.sentence import checksum, frame
from fusiond_tools.dataset import Dataset
from fusiond_tools.sentences import sentences
from fusiond_tools.sim.port import Device
from fusiond_tools.sim.scenario import Fault, Gnss

GEOID_SEPARATION_M = 48.0
SENTENCE_BYTES = 70


class Receiver(Device):
    def __init__(self, link: Path, settings: Gnss, dataset: Dataset, faults: list[Fault], utc_at_zero: float) -> None:
        super().__init__(link, settings.baud, faults)
        self._settings, self._dataset, self._utc_at_zero = settings, dataset, utc_at_zero
        self._table = dataset.tables.get("gnss", np.empty((0, 12)))
        self._table_period = float(np.median(np.diff(self._table[:, 0]))) if len(self._table) > 1 else 1.0
        self._row, self._epochs, self._heard = 0, 0, b""
        self.period = 1.0
        self.corrections: deque[bytes] = deque(
            maxlen=100_000
        )  # the RTCM frames that it has heard, for a test to look at
        self.every: dict[str, int] = {}  # each message goes out with every nth fix, in this order
        self.power_on(dataset.tables["imu"][0, 0])

    @abstractmethod
    def _messages(self, fix: GnssFix | None, utc: float) -> dict[str, bytes]: ...

    def _heading(self, heading: float) -> dict[str, bytes]:
        return {"HDT": frame(f"GPHDT,{degrees(heading) % 360:.2f},T")}

    def power_on(self, t: float) -> None:
        self.period, self._spoke_at, self._due = 1.0, t - 1.0, t
        self._row = int(self._table[:, 0].searchsorted(t))

    def speak(self, t: float) -> float:
        table, pace = self._table, max(self.period, self._table_period)
        while self._row < len(table) and (arrival := table[self._row, 0]) <= t:
            if arrival > self._due - min(self.period, self._table_period) / 2:
                self._due = max(self._due + self.period, arrival + self.period / 2)
                row = [value if value == value else None for value in table[self._row].tolist()]
                fix = (
                    None
                    if self._dataset.lost["gnss"][self._row] or None in row[:3]
                    else tables.SAMPLE_OF_ROW["gnss"]([*row[:12], None, None])
                )
                self._epoch(fix if isinstance(fix, GnssFix) else None, arrival)
            self._row += 1
        coming = table[self._row, 0] if self._row < len(table) else inf
        if t > self._spoke_at + 1.5 * pace:  # the table has a gap
            self._epoch(None, self._spoke_at + pace)
        return float(min(coming, self._spoke_at + 1.5 * pace + 1e-3))

    def _epoch(self, fix: GnssFix | None, t: float) -> None:
        self._spoke_at, self._epochs = t, self._epochs + 1
        if fix and fix.alt is not None:
            fix.ellipsoid_height = fix.alt + GEOID_SEPARATION_M
        error = sum(fault.amount for fault in self.active("clock_step", t))
        messages = self._messages(fix, round(self._utc_at_zero + t - self._settings.latency + error, 3))
        if (headings := self._dataset.tables.get("heading")) is not None:
            row = min(int(headings[:, 0].searchsorted(t - 1e-6)), len(headings) - 1)
            if fix and not self._dataset.lost["heading"][row]:
                messages |= self._heading(float(headings[row, 1]))
        for kind, every in self.every.items():
            if every and self._epochs % every == 0 and kind in messages:
                self.send(messages[kind], t)


class Mtk3339(Receiver):
    SLOTS = ("GLL", "RMC", "VTG", "GGA", "GSA", "GSV", "GRS", "GST")

    def power_on(self, t: float) -> None:
        super().power_on(t)
        self.every = {"GGA": 1, "GSA": 1, "GSV": 5, "RMC": 1, "VTG": 1, "GST": 0, "HDT": 1}
        self.solution_period, self._solved = 1.0, (-inf, None)
        self.send(frame("PMTK010,001"), t)

    _solved: tuple[float, GnssFix | None]

    def _messages(self, fix: GnssFix | None, utc: float) -> dict[str, bytes]:
        # Until command 300 speeds up the solution, a faster output repeats it.
        if (
            fix is None
            or self._solved[1] is None
            or abs(utc - self._solved[0]) > self.solution_period - self.period / 2
        ):
            self._solved = utc, fix
        return sentences(self._solved[1], utc, decimals=4)

    def hear(self, data: bytes, t: float) -> None:
        *lines, self._heard = (self._heard[-256:] + data).split(b"\r\n")
        for line in lines:
            command = re.search(rb"\$(PMTK(\d{3})([ -)+-~]*))\*([0-9A-F]{2})$", line)
            if command and checksum(command[1]) == int(command[4], 16):
                self.commands.append(command[1])
                try:
                    flag = self._obey(int(command[2]), command[3].decode().split(",")[1:], t)
                except (ValueError, IndexError, ZeroDivisionError):
                    flag = 0
                if flag is not None:
                    self.send(frame(f"PMTK001,{command[2].decode()},{flag}"), t)

    def _obey(self, number: int, fields: list[str], t: float) -> int | None:
        if number == 605:
            self.send(frame("PMTK705,AXN_2.51_3339_17112000,0004,1616S,1.0"), t)
            return None
        if number == 251:
            self.baud = int(fields[0]) or 9600
            return None
        if number == 314:
            self.every |= {kind: int(fields[self.SLOTS.index(kind)]) for kind in self.every if kind in self.SLOTS}
        elif number == 220:
            load = (
                sum(SENTENCE_BYTES / every for kind, every in self.every.items() if every and kind in self.SLOTS)
                * 1000
                / int(fields[0])
            )
            if int(fields[0]) < 100 or load > self.baud / 10:
                return 2
            self.period = int(fields[0]) / 1000
        elif number == 300:
            self.solution_period = int(fields[0]) / 1000
        return 3 if number in (314, 220, 300, 386) else 1
