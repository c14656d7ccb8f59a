"""What a reader makes of a log, and how that becomes a folder of tables."""

import datetime
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from fusiond.errors import InputError
from fusiond.files import write_whole
from fusiond.filter.models.compass import EARTH_FIELD_RANGE
from fusiond.filter.rotation import Array, Vector
from fusiond.loop import EARLIEST_UTC, SLOWEST_IMU_HZ
from fusiond.storage.folder import FACTS, TRIGGERS
from fusiond.storage.header import COLUMNS
from fusiond.text import printable
from fusiond_drivers.samples import Quaternion
from fusiond_tools import attitudes, dataset
from fusiond_tools.bridges.bridge import ODOMETRY_QUALITY
from fusiond_tools.dataset import ROWS_AT_ONCE, metres_between, new_folder, write_table
from fusiond_tools.importing import units

Columns = Sequence[np.ndarray]  # of one table, in our order and units. As views of a reader's own, they cost no memory.
Choices = Mapping[str, str | None]  # by table: the instance or the topic that the user has named

WILD_S = 5.0  # a time this far from both of its neighbours' is damage, and a step back this long is another boot
ASTRAY_M = 10_000.0  # an estimate this far from the fixes has a made-up origin
MOST_LISTED = 500  # events, and times without a fix
PLAIN_FIX_COLUMNS = 11
REFERENCE_GAP_S = 1.0  # a place is not interpolated across more


def gga_quality(fix_type: np.ndarray) -> np.ndarray:
    """From MAVLink's numbers for a fix, which both autopilots log."""
    return np.select([fix_type == 4, fix_type == 5, fix_type == 6], [2, 5, 4], 1)


@dataclass
class Log:
    kind: str  # in words, with the firmware's version
    mend: str  # how to get the IMU into such a log
    tables: dict[str, Columns] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)  # as dataset.yaml has them
    notes: list[str] = field(default_factory=list)
    losses: list[str] = field(default_factory=list)
    events: list[tuple[float, str, str]] = field(default_factory=list)  # the autopilot's own: time, kind and words
    triggers: list[tuple[float, str]] = field(default_factory=list)  # of its camera: the time, and the photo's number
    no_fix: list[tuple[float, float]] | None = None  # when the receiver said that it had none, if there is a receiver
    stated_units: dict[str, str] = field(default_factory=dict)  # by table, where the format has other ones than ours
    is_utc: bool = False  # its clock

    @contextmanager
    def optional(self, table: str) -> Iterator[None]:
        """A sensor that cannot be read costs only itself."""
        try:
            yield
        except (LookupError, ValueError, TypeError, AttributeError) as error:
            self.tables.pop(table, None)
            self.losses.append(f"{table}: it cannot be read, and is left out ({type(error).__name__}: {error}).")

    def set_fixes(self, t: Array, usable: np.ndarray, columns: Mapping[str, np.ndarray]) -> None:
        """Of every report of the receiver. `columns` are named as the table's are."""
        edges = np.flatnonzero(np.diff(np.r_[True, usable, True]))
        self.no_fix = [(float(t[first]), float(t[min(last, len(t) - 1)])) for first, last in edges.reshape(-1, 2)]
        unknown, names = np.full(len(t), np.nan), dataset.columns("gnss")[1:]
        table = [np.asarray(columns.get(name, unknown), dtype=float)[usable] for name in names]
        table[names.index("quality")][table[names.index("quality")] == 1] = np.nan
        utc = table[names.index("utc")]
        utc[~(utc > EARLIEST_UTC)] = np.nan
        self.tables["gnss"] = [t[usable], *table]
        if np.isfinite(utc).any():
            self.set_date(float(np.nanmedian(utc)))

    def add_changes(self, kind: str, t: Array, values: np.ndarray, words: Callable[[int], str | None]) -> None:
        for row in np.flatnonzero(np.diff(values.astype(int), prepend=-1)):
            if said := words(int(values[row])):
                self.events.append((float(t[row]), kind, said))

    def choose(
        self, table: str, names: Sequence[str], choices: Choices, worth: Callable[[str], float] = lambda _: 1.0
    ) -> str | None:
        """The user's choice among `names`, or else the first that is worth about as much as any."""
        worths = {name: worth(name) for name in names}
        names = sorted(names, key=lambda name: worths[name] < max(worths.values()) / 2)
        wanted = choices.get(table)
        if wanted not in (None, "none", *names):
            raise InputError(f"--{table} {wanted}: the log has {', '.join(names) or 'none'}")
        if not wanted and names[1:]:
            self.notes.append(f"{table}: took {names[0]}; --{table} chooses among {', '.join(names)}")
        return None if wanted == "none" else wanted or next(iter(names), None)

    def set_date(self, utc: float) -> None:
        if 1e9 < utc < 4e9:  # from 2001 on: a clock that was never set counts from 1970
            self.facts["date"] = datetime.datetime.fromtimestamp(utc, datetime.UTC).date()

    def set_poses(self, t: Array, poses: Array, resets: np.ndarray, turn: Quaternion, lever_arm: Vector) -> None:
        """`poses` has rows of a position and a quaternion. Each change in `resets` begins a new map."""
        known = np.isfinite(poses).all(axis=1) & (abs(np.linalg.norm(poses[:, 3:], axis=1) - 1) < 0.1)
        if not known.any():
            self.notes.append("vslam: the poses have no position or no attitude, and are left out")
            return
        maps = np.cumsum(np.diff(resets, prepend=resets[:1]) != 0)
        self.tables["vslam"] = [t[known], *poses[known].T, maps[known]]
        self.facts["camera_to_body"] = (np.round(turn, 6) + 0.0).tolist()
        self.facts["camera_lever_arm"] = (np.round(lever_arm, 3) + 0.0).tolist()
        if not known.all():
            self.notes.append(f"vslam: {np.sum(~known)} poses are marked as not known, and are left out")

    def takes_poses(self, quality: np.ndarray, choices: Choices) -> bool:
        """An autopilot does not log who sent its odometry. If fusiond's bridge did, it is no second opinion."""
        if choices.get("vslam"):
            return True
        if (quality == ODOMETRY_QUALITY).all():
            self.notes.append(
                f"vslam: left out, since every pose has the quality {ODOMETRY_QUALITY}, as fusiond's own odometry has. "
                "If they are a camera's, --vslam 0 takes them"
            )
            return False
        self.notes.append(
            "vslam: the logged odometry is taken for a camera's. If it is fusiond's own, give --vslam none"
        )
        return True

    def set_triggers(self, t: Array, numbers: np.ndarray) -> None:
        numbers = np.where(np.isfinite(numbers), numbers, np.arange(1, len(t) + 1))
        self.triggers = [(when, f"{number:.0f}") for when, number in zip(t.tolist(), numbers, strict=True) if when > 0]

    def set_reference(self, whose: str, t: Array, attitude: Array, places: Array | None) -> None:
        """`places` has rows of time, latitude, longitude and altitude."""
        at = np.full((len(t), 3), np.nan)
        if places is not None and len((fixes := self.tables.get("gnss", [t[:0]]))[0]) > 1:
            beside = attitudes.interpolate(places[:, 0], fixes[0], np.column_stack(fixes[1:4]))
            if (astray := np.hypot(*metres_between(places[:, 1:], beside)[:, :2].T) > ASTRAY_M).any():
                self.notes.append(
                    f"reference: {astray.sum()} places lie over {ASTRAY_M / 1000:g} km from the fixes, and are left out"
                )
                places = places[~astray]
        if places is not None and len(places := places[_in_order(places[:, 0])]) > 1:
            after = np.searchsorted(places[:, 0], t).clip(1, len(places) - 1)
            near = np.maximum(abs(places[after, 0] - t), abs(t - places[after - 1, 0])) < REFERENCE_GAP_S
            at[near] = attitudes.interpolate(t[near], places[:, 0], places[:, 1:])
        self.tables["reference"], self.facts["reference"] = [t, *at.T, *attitude.T], whose

    def write(self, source: Path, folder: Path) -> None:
        self._mend_units()
        rows = {name: self._sound_rows(name, columns) for name, columns in self.tables.items()}
        if len(rows.get("imu", ())) < 2:
            has = ", ".join(name for name in rows if len(rows[name])) or "no other sensor either"
            raise InputError(
                " ".join([f"{source}: this {self.kind} has no IMU samples ({has}). {self.mend}", *self.losses])
            )
        t = self.tables["imu"][0][rows["imu"]]
        stamps = np.unique(t)
        if (rate := len(t) / len(stamps) / np.median(np.diff(stamps))) < SLOWEST_IMU_HZ:
            raise InputError(
                f"{source}: this {self.kind} has the IMU at {rate:.0f} Hz, too slow to follow. {self.mend}"
            )
        if not len(rows.get("gnss", ())):
            self.notes.append(
                "gnss: " + ("the log has no fixes" if self.no_fix is None else "the receiver never had a fix")
            )
        with new_folder(folder) as scratch:
            self._write_files(source, scratch, rows, t)

    def _mend_units(self) -> None:
        for name, columns in list(self.tables.items()):
            if mended := units.mend(name, list(columns), self.stated_units.get(name), self.notes, self.losses):
                self.tables[name] = mended
            else:
                del self.tables[name]
        if len(self.tables.get("imu", [()])[0]) > 1:
            self.tables["imu"] = units.mend_gyro(
                list(self.tables["imu"]), list(self.tables.get("gnss", ())), self.notes
            )

    def _timed_facts(self, zero: float, start: float, end: float) -> dict[str, Any]:
        events = [
            [round(max(t, start) - zero, 2), kind, printable(words)[:100]]
            for t, kind, words in sorted(self.events)
            if t < end + WILD_S
        ]
        facts: dict[str, Any] = {"events": events[:MOST_LISTED]} if events else {}
        if self.no_fix is not None:
            spans = sorted(self.no_fix, key=lambda span: span[0] - span[1])[:MOST_LISTED]
            facts["no_fix"] = sorted([round(first - zero, 2), round(last - zero, 2)] for first, last in spans)
        return facts | ({"utc_at_zero": zero} if self.is_utc else {})

    def _write_files(self, source: Path, folder: Path, rows: dict[str, np.ndarray], t: Array) -> None:
        """The tables keep the log's own clock. One that is UTC counts from the first sample, and its zero is a fact."""
        zero = float(t[0]) if self.is_utc else 0.0
        for name, columns in self.tables.items():
            times = columns[0][rows[name]]
            while name == "gnss" and len(columns) > PLAIN_FIX_COLUMNS and np.isnan(columns[-1]).all():
                columns = columns[:-1]
            if len(kept := rows[name][(t[0] <= times) & (times < t[-1] + WILD_S)]):
                parts = (kept[start : start + ROWS_AT_ONCE] for start in range(0, len(kept), ROWS_AT_ONCE))
                write_table(folder, name, (
                    row for part in parts
                    for row in np.column_stack([np.round(columns[0][part] - zero, 6), *(each[part] for each in columns[1:])]).tolist()
                ), len(columns))  # fmt: skip
        facts = {"source": source.name, "kind": self.kind, **self.facts, "notes": self.notes, "losses": self.losses}
        if self.triggers:
            with write_whole(folder / TRIGGERS) as stream:
                stream.write(b"t,label\n")
                stream.writelines(f"{when - zero:.6f},{number}\n".encode() for when, number in self.triggers)
        timed = self._timed_facts(zero, float(t[0]), float(t[-1]))
        with write_whole(folder / FACTS) as stream:
            stream.write(yaml.safe_dump(facts, sort_keys=False, allow_unicode=True).encode())
            stream.write(yaml.safe_dump(timed, default_flow_style=None, allow_unicode=True).encode() * bool(timed))

    def _sound_rows(self, name: str, columns: Columns) -> np.ndarray:
        finite = np.flatnonzero(
            np.all([np.isfinite(each) for each in columns[: len(COLUMNS[name][0].split())]], axis=0)
        )
        rows: np.ndarray = finite[_in_order(columns[0][finite])]
        repeated = np.diff(columns[0][rows]) == 0
        if name == "imu":  # the samples of one read of a FIFO may share a stamp
            repeated &= np.all([np.diff(each[rows]) == 0 for each in columns[1:]], axis=0)
        rows = np.delete(rows, np.flatnonzero(repeated) + 1)
        if lost := len(columns[0]) - len(rows):
            self.losses.append(
                f"{name}: {lost} of {len(columns[0])} samples are left out, as damaged, repeated or out of order."
            )
        return rows


def liveliness(*columns: np.ndarray) -> float:
    """The share of its rows in which a sensor changes. A dead one's is nothing, whatever its rate."""
    changes = np.any([np.diff(np.nan_to_num(each)) != 0 for each in columns], axis=0)
    return min(10 * float(changes.mean()), 1.0) if len(changes) else 0.0


def compass_worth(*gauss: np.ndarray) -> float:
    """One that reads a field which the Earth has nowhere is badly placed or badly calibrated."""
    strength = np.linalg.norm(gauss, axis=0)
    earthly = (EARTH_FIELD_RANGE[0] < strength) & (strength < EARTH_FIELD_RANGE[1])
    return liveliness(*gauss) * (1 + 9 * float(earthly.sum()) / max(len(earthly), 1)) / 10


def _in_order(t: Array) -> np.ndarray:
    """The rows whose times are credible, in order, up to where the clock starts again."""
    if len(t) < 3:
        return np.arange(len(t))
    steps = np.diff(t)
    rows = np.flatnonzero(
        (abs(np.r_[np.inf, steps]) < WILD_S) | (abs(np.r_[steps, np.inf]) < WILD_S) | (np.median(steps) > WILD_S / 2)
    )
    rows = rows[: next(iter(np.flatnonzero(np.diff(t[rows]) < -WILD_S) + 1), None)]
    ordered: np.ndarray = rows[np.argsort(t[rows], kind="stable")]
    return ordered


def nearest_rows(known: Array, t: Array) -> np.ndarray:
    """For each of `t`, the row of `known` that is nearest in time."""
    return np.asarray(np.searchsorted((known[1:] + known[:-1]) / 2, t))
