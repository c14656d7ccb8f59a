"""Joins a receiver's sentences and frames into one fix an epoch, released as soon as it is complete."""

import datetime
from collections import deque
from dataclasses import dataclass, field
from math import inf

from fusiond_drivers.clock import DeviceClock
from fusiond_drivers.gnss import nmea, ubx
from fusiond_drivers.gnss.framing import Framer
from fusiond_drivers.gnss.nmea import Fields, Report
from fusiond_drivers.samples import GnssFix, Sample

DAY_S = 86400
SAME_EPOCH_S = 0.015  # UBX and NMEA round one instant differently
PRECEDENCE = ("VTG", "GSA", "RMC", "GST", "GGA", "PVT")  # a later one overrules an earlier
SIGNALS_KEPT = 24  # about one cycle of GSV sentences
_UNIX_DAY = datetime.date(1970, 1, 1).toordinal()


@dataclass
class _Epoch:
    time_of_day: float
    arrival: float
    reports: dict[str, Fields] = field(default_factory=dict)
    released: bool = False


class GnssDecoder:
    def __init__(self) -> None:
        self._framer = Framer()
        self.drops = self._framer.drops
        self.frames = 0  # intact sentences and frames from a receiver
        self.epochs = 0  # with a fix or without
        self.has_fix = False
        self.replies: deque[str | ubx.Frame] = deque(maxlen=32)
        self.clock = DeviceClock()
        self._epoch: _Epoch | None = None
        self._recent: deque[set[str]] = deque(maxlen=2)  # what the last epochs held, and so what the next will
        self._epochs_without_gga = inf
        self._signals: deque[float] = deque(maxlen=SIGNALS_KEPT)
        self._utc: float | None = None

    def feed(self, data: bytes, arrival: float, last: bool = False) -> list[Sample]:
        fixes: list[Sample] = []
        for frame in self._framer.feed(data, last):
            if report := self._report(frame):
                self._add(report, arrival, fixes)
        if last:
            self._release(fixes)
        return fixes

    def _report(self, frame: str | ubx.Frame) -> Report | None:
        if isinstance(frame, str) and frame.startswith("VN"):
            return None
        self.frames += 1
        if isinstance(frame, ubx.Frame) and frame.kind == ubx.NAV_PVT:
            return Report("PVT", *ubx.parse_pvt(frame.payload))
        if isinstance(frame, ubx.Frame) or frame.startswith("PMTK"):
            self.replies.append(frame)
            return None
        try:
            return nmea.parse(frame)
        except ValueError:
            self.drops["malformed sentence"] += 1
            return None

    def _add(self, report: Report, arrival: float, fixes: list[Sample]) -> None:
        kind, time_of_day, fields = report
        if kind == "GSV":
            self._signals += fields["signals"]
            return
        if kind == "GGA":
            self._epochs_without_gga = 0
        epoch = self._epoch
        if time_of_day is None and kind not in ("GSA", "VTG"):
            self.has_fix = False
            return
        if time_of_day is not None and (epoch is None or abs(time_of_day - epoch.time_of_day) > SAME_EPOCH_S):
            self._release(fixes)
            if epoch:
                self._recent.append(set(epoch.reports))
            epoch = self._epoch = _Epoch(time_of_day, arrival)
            self.epochs += 1
        if epoch:
            epoch.reports.setdefault(kind, fields)
            expected = set.intersection(*self._recent) if self._recent else set()
            if expected & {"GGA", "RMC", "PVT"} and expected <= epoch.reports.keys():
                self._release(fixes)

    def _release(self, fixes: list[Sample]) -> None:
        epoch = self._epoch
        if epoch is None or epoch.released:
            return
        epoch.released = True
        reports = epoch.reports
        if "GGA" not in reports:
            self._epochs_without_gga += 1
            if "PVT" not in reports and self._epochs_without_gga < 2:
                self.drops["epoch without its GGA"] += 1
                return
        merged = {
            name: value for kind in PRECEDENCE for name, value in reports.get(kind, {}).items() if value is not None
        }
        # In its high-precision mode, GGA has more digits than NAV-PVT.
        merged |= {
            name: value for name in ("lat", "lon", "alt") if (value := reports.get("GGA", {}).get(name)) is not None
        }
        self.has_fix = (
            all(report.get("usable", True) for report in reports.values()) and {"lat", "lon"} <= merged.keys()
        )
        if not self.has_fix:
            return
        merged.pop("usable", None)
        utc = self._date_epoch(merged.pop("date", None), epoch.time_of_day)
        cn0 = sum(self._signals) / len(self._signals) if self._signals else None
        t = self.clock.to_host(epoch.time_of_day, epoch.arrival)
        fixes.append(GnssFix(t, **merged, cn0=cn0, time_of_day=epoch.time_of_day, utc=utc))

    def _date_epoch(self, date: datetime.date | None, time_of_day: float) -> float | None:
        if date:
            self._utc = (date.toordinal() - _UNIX_DAY) * DAY_S + time_of_day
        elif self._utc is not None:  # the day that lands nearest the last known time
            self._utc = round((self._utc - time_of_day) / DAY_S) * DAY_S + time_of_day
        return self._utc
