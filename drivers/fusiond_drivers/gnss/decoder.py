"""Joins a receiver's sentences and frames into one fix an epoch, released as soon as it is complete."""

import datetime
from collections import deque
from dataclasses import dataclass, field
from math import inf

from fusiond_drivers.clock import DeviceClock
from fusiond_drivers.gnss import nmea, ubx
from fusiond_drivers.gnss.framing import Framer
from fusiond_drivers.gnss.gps_time import DAY_S
from fusiond_drivers.gnss.nmea import Fields, Report
from fusiond_drivers.gnss.quality import FixCheck
from fusiond_drivers.samples import GnssFix, HeadingSample, Sample

SLOWEST_PERIOD_S = 1.0  # between a receiver's epochs
SAME_EPOCH_S = 0.015  # UBX and NMEA round one instant differently
PRECEDENCE = ("VTG", "GSA", "GLL", "RMC", "GST", "GNS", "GGA", "PVT")  # a later one overrules an earlier
HEADINGS = ("HDT", "THS", "RELPOSNED")  # once a later one has come, the earlier are left out: they say less
PLACING = {"GLL", "RMC", "GNS", "GGA", "PVT"}
WITH_HEIGHT = {"GNS", "GGA", "PVT"}
RATING = ("usable", "quality", "sats", "hdop", "vdop", "three_d", "sigma_h", "sigma_v")
RATING_LASTS_S = 10.0  # the slowest that a receiver is usually set to send a sentence
PVT_DECIMALS = 5  # of a minute of arc: about the 1e-7 degrees in which NAV-PVT counts
SIGNALS_KEPT = 24  # about one cycle of GSV sentences
NO_PVT = "sends UBX without NAV-PVT, the one UBX message that is read"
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
        self.moving_base = False  # whether this receiver is the rover of such a pair
        self.last_fix: GnssFix | None = None
        self.replies: deque[str | ubx.Frame] = deque(maxlen=32)
        self.clock = DeviceClock()
        self._epoch: _Epoch | None = None
        self._recent: deque[set[str]] = deque(maxlen=2)  # what the last epochs held, and so what the next will
        self._ratings: dict[str, tuple[float, Fields]] = {}  # what each kind of report last said of the fix, and when
        self._heights: deque[int] = deque(maxlen=2)  # the numbers of the last epochs that came with a height
        self._check = FixCheck()
        self._other_ubx = False
        self._heading_rank = 0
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

    @property
    def lacks_pvt(self) -> bool:
        return self._other_ubx and not self.epochs

    def why_no_fix(self) -> str | None:
        if self.lacks_pvt:
            return NO_PVT
        return "has no fix" if self.frames and not self.has_fix else None

    def _report(self, frame: str | ubx.Frame) -> Report | None:
        if isinstance(frame, str) and frame.startswith("VN"):
            return None
        self.frames += 1
        if isinstance(frame, ubx.Frame) and frame.kind == ubx.NAV_PVT:
            return Report("PVT", *ubx.parse_pvt(frame.payload))
        if isinstance(frame, ubx.Frame) and frame.kind == ubx.NAV_RELPOSNED:
            fields, self._other_ubx = ubx.parse_relposned(frame.payload), True
            self.moving_base |= bool(fields)
            return Report("RELPOSNED", None, fields)
        if isinstance(frame, ubx.Frame) and frame.kind.startswith(ubx.NAV):
            self._other_ubx = True
            return None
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
        if kind in HEADINGS:
            self._heading_rank = max(self._heading_rank, HEADINGS.index(kind))
            if fields and kind == HEADINGS[self._heading_rank]:
                fixes.append(HeadingSample(arrival, **fields))
            return
        epoch = self._epoch
        rmc_at = epoch.time_of_day if epoch and "RMC" in epoch.reports else -inf
        if kind == "GLL" and (time_of_day is None or 0 <= time_of_day - rmc_at <= SLOWEST_PERIOD_S):
            return  # the oldest form has no time, and an RMC says all that it does
        if time_of_day is None and kind not in ("GSA", "VTG"):
            self.has_fix = False
            return
        if time_of_day is not None and (epoch is None or abs(time_of_day - epoch.time_of_day) > SAME_EPOCH_S):
            if epoch and self.epochs == 1 and kind in WITH_HEIGHT and not self._heights:
                epoch.released = True  # listening began in the middle of it
            self._release(fixes)
            if epoch:
                self._recent.append(set(epoch.reports))
            epoch = self._epoch = _Epoch(time_of_day, arrival)
            self.epochs += 1
        if epoch and kind not in epoch.reports:
            epoch.reports[kind] = fields
            self._note_rating(kind, fields, epoch)
            if self._complete(epoch):
                self._release(fixes)

    def _note_rating(self, kind: str, fields: Fields, epoch: _Epoch) -> None:
        """A sentence that comes only now and then speaks for the fixes between, until another shows a change."""
        rating = {name: fields[name] for name in RATING if name in fields}
        _, before = self._ratings.get(kind, (0.0, rating))
        if any(rating.get(name) != before.get(name) for name in ("usable", "quality")):
            self._ratings = {other: kept for other, kept in self._ratings.items() if other in epoch.reports}
        self._ratings[kind] = epoch.time_of_day, rating
        if kind in WITH_HEIGHT and self.epochs not in self._heights:
            self._heights.append(self.epochs)

    def _complete(self, epoch: _Epoch) -> bool:
        expected, heights = set.intersection(*self._recent) if self._recent else set(), self._heights
        if not (expected & PLACING and expected <= epoch.reports.keys()):
            return False
        if len(heights) == 1 and self.epochs > heights[0]:  # how often they come is not known yet
            return not self._lent(epoch).keys() & WITH_HEIGHT
        return len(heights) < 2 or self.epochs != 2 * heights[1] - heights[0]

    def _lent(self, epoch: _Epoch) -> dict[str, Fields]:
        return {
            kind: rating
            for kind, (then, rating) in self._ratings.items()
            if (epoch.time_of_day - then) % DAY_S <= RATING_LASTS_S
        }

    def _release(self, fixes: list[Sample]) -> None:
        epoch = self._epoch
        if epoch is None or epoch.released:
            return
        epoch.released = True
        if self.has_fix and list(self._heights) == [self.epochs - 2, self.epochs - 1]:
            self.drops["epoch without its GGA"] += 1  # lost on the line, and it may have said that the fix was gone
            return
        reports = self._lent(epoch) | epoch.reports
        merged = {
            name: value for kind in PRECEDENCE for name, value in reports.get(kind, {}).items() if value is not None
        }
        # In its high-precision mode, GGA has more digits than NAV-PVT. The one that gpsd makes up has fewer.
        if merged.pop("decimals", 0) > PVT_DECIMALS:
            merged |= {name: value for name in ("lat", "lon") if (value := reports["GGA"][name]) is not None}
        self.has_fix = (
            all(report.get("usable", True) for report in reports.values()) and {"lat", "lon"} <= merged.keys()
        )
        if not self.has_fix and (what := merged.get("dropped") or ("lat" in merged and self._disputed(epoch))):
            self.drops[what] += 1
        if self.has_fix and (what := self._check.refusal(epoch.time_of_day, merged["quality"], merged.get("sats"))):
            self.drops[what] += 1
            self.has_fix = False
        if not self.has_fix:
            return
        merged.pop("usable", None)
        merged["sats"] = merged.get("sats") or None
        utc = self._date_epoch(merged.pop("date", None), epoch.time_of_day)
        cn0 = sum(self._signals) / len(self._signals) if self._signals else None
        t = self.clock.to_host(epoch.time_of_day, epoch.arrival)
        self.last_fix = GnssFix(t, **merged, cn0=cn0, time_of_day=epoch.time_of_day, utc=utc)
        fixes.append(self.last_fix)

    @staticmethod
    def _disputed(epoch: _Epoch) -> str | None:
        good = any("lat" in report and report.get("usable", True) for report in epoch.reports.values())
        return "a fix that another sentence calls invalid" if good else None

    def _date_epoch(self, date: datetime.date | None, time_of_day: float) -> float | None:
        if date:
            self._utc = (date.toordinal() - _UNIX_DAY) * DAY_S + time_of_day
        elif self._utc is not None:  # the day that lands nearest the last known time
            self._utc = round((self._utc - time_of_day) / DAY_S) * DAY_S + time_of_day
        return self._utc
