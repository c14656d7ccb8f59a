"""The report's figures, as data for the page's script to draw."""

from base64 import b64encode
from collections.abc import Iterable, Iterator
from html import escape
from itertools import cycle
from math import atan2
from typing import Any

import numpy as np

from fusiond.filter import earth
from fusiond.filter.rotation import Array
from fusiond_tools import attitudes
from fusiond_tools.dataset import Reference, metres_between
from fusiond_tools.report.envelope import Series, thinned
from fusiond_tools.report.run import Run
from fusiond_tools.report.spells import Standing

Line = dict[str, Any]
Chart = dict[str, Any]

ESTIMATE, RAW, OTHER, REFERENCE, ALARM, GREY = "#0b62c4", "#e8890c", "#1a9a5c", "#222", "#cf2e2e", "#b5b5b5"
COLOUR_OF = {
    Standing.BELIEVED: OTHER, Standing.WAITING: "#9cc3ec", Standing.REFUSED: ALARM, Standing.NO_FIX: RAW, Standing.SILENT: GREY,
}  # fmt: skip
PALETTE = (ESTIMATE, RAW, OTHER, ALARM, "#8856c6")
FIX_TYPES = {1: "plain", 2: "differential", 3: "plain", 4: "RTK fixed", 5: "RTK float"}
TRACK_POINTS = 6000
FEWEST_POSES = 10
COURSE_SPEED = 1.0  # m/s: under it, a course is noise
MOST_RESETS = 500


def _packed(values: Array) -> dict[str, str]:
    return {"dtype": "f4", "bdata": b64encode(np.clip(values, -1e30, 1e30).astype("<f4").tobytes()).decode()}


def _line(name: str, x: Array, y: Array, colour: str, dots: bool = False) -> Line | None:
    if not np.isfinite(y).any():
        return None
    style = {
        "color": colour,
        "width": 1.6 if colour == ESTIMATE else 1,
        "dash": "dot" if colour == REFERENCE else "solid",
    }
    return {
        "name": name, "x": _packed(x), "y": _packed(y), "mode": "markers" if dots else "lines", "line": style,
        "marker": {"color": colour, "size": 3},
    }  # fmt: skip


def _chart(title: str, unit: str, lines: Iterable[Line | None], caption: str = "", **more: Any) -> Iterator[Chart]:
    if drawn := [line for line in lines if line]:
        yield {"title": title, "unit": unit, "lines": drawn, "caption": caption, "kind": "time", **more}


def _fitted(seen: Array, estimate: Array) -> Array:
    """A map's track, laid onto the estimate by the best rotation, shift and scale."""
    a, b = seen - seen.mean(axis=0), estimate - estimate.mean(axis=0)
    u, sizes, vt = np.linalg.svd(b.T @ a)
    signs = np.array((1, 1, np.linalg.det(u @ vt)))
    laid: Array = a @ (u * signs @ vt).T * sizes.dot(signs) / max((a * a).sum(), 1e-12) + estimate.mean(axis=0)
    return laid


def _from_above(name: str, places: Array, colour: str, dots: bool = False) -> Line | None:
    """Of each run of points, the one that strays most is kept."""
    if (stride := -(-len(places) // TRACK_POINTS)) > 1:
        runs = np.resize(places[:, :2], (len(places) // stride, stride, 2))
        strays = np.nan_to_num(np.linalg.norm(runs - (runs[:, :1] + runs[:, -1:]) / 2, axis=2))
        places = runs[np.arange(len(runs)), strays.argmax(axis=1)]
    return _line(name, places[:, 1], places[:, 0], colour, dots)


class Charts:
    def __init__(self, run: Run, reference: Reference | None) -> None:
        self._run, self._zero, self._fixes = run, run.signals.start, run.signals.fixes
        self._reference = reference.rows if reference else np.empty((0, 8))
        self._theirs = "truth" if reference and reference.true else "reference"

    def _timed(self, name: str, series: Series, colour: str, dots: bool = False) -> Line | None:
        return _line(name, series[0] - self._zero, series[1], colour, dots)

    def _compared(self, values: Array, wraps_at: float = np.inf) -> Line | None:
        return self._timed(self._theirs, thinned(self._reference[:, 0], values, wraps_at), REFERENCE)

    def _bars(self, name: str, colour: str, spans: Iterable[tuple[str, float, float]]) -> Line | None:
        x: list[float | None] = []
        y: list[str] = []
        for row, start, end in spans:
            x += round(start - self._zero, 2), round(end - self._zero, 2), None
            y += [row] * 3
        return {"name": name, "x": x, "y": y, "mode": "lines", "line": {"color": colour, "width": 13}} if x else None

    def _belief(self) -> Iterator[Chart]:
        run = self._run
        spells = [(name, spell) for name, history in sorted(run.histories.items()) for spell in history.spells]
        flags = {"position valid": 3, "height valid": 5, "heading valid": 1, "attitude valid": 0}
        lines = [
            self._bars(
                standing.value,
                colour,
                ((name, each.start, each.end) for name, each in spells if each.standing is standing),
            )
            for standing, colour in COLOUR_OF.items()
        ]
        valid = ((row, *span) for row, column in flags.items() for span in run.spans(run.valid[:, column]))
        lines.append(self._bars("valid", ESTIMATE, valid))
        rows = [*sorted(run.histories), *flags]
        if run.loop.config.estimator != "robust":  # whose modes say no more than the rows above
            modes = [(mode, start, end) for start, end, mode in run.modes()]
            lines.append(self._bars("mode", PALETTE[-1], modes))
            rows += dict.fromkeys(mode for mode, _, _ in modes)
        if resets := run.resets[:: len(run.resets) // MOST_RESETS + 1]:
            rows.append("resets")
            lines.append({
                "name": "reset", "x": [each.t - self._zero for each in resets], "y": ["resets"] * len(resets),
                "text": [escape(f"{each.quantity}: {each.reason}") for each in resets], "mode": "markers",
                "marker": {"color": REFERENCE, "symbol": "diamond", "size": 7},
            })  # fmt: skip
        yield from _chart("Whom it believed at the time", "", lines, rows=rows)

    def _autopilot(self) -> Iterator[Chart]:
        events, end = self._run.listed("events", float, str, str), self._run.signals.end
        spans, lines = [], []
        for kind in ("arming", "mode"):
            changes = [(t, escape(words)) for t, its, words in events if its == kind]
            ends = [*(t for t, _ in changes[1:]), end]
            spans += [
                (words, t, until) for (t, words), until in zip(changes, ends, strict=False) if words != "disarmed"
            ]
        rows = list(dict.fromkeys(row for row, _, _ in spans))
        for kind, colour in (("failsafe", ALARM), ("warning", RAW)):
            if marks := [(t - self._zero, escape(words)) for t, its, words in events if its == kind]:
                rows.append(f"{kind}s")
                lines.append({
                    "name": kind, "x": [t for t, _ in marks], "y": rows[-1:] * len(marks), "text": [each for _, each in marks],
                    "mode": "markers", "marker": {"color": colour, "symbol": "diamond", "size": 8},
                })  # fmt: skip
        caption = "As its own log has them." + " Point at a mark for its words." * bool(lines)
        yield from _chart(
            "The autopilot's events", "", [self._bars("state", PALETTE[-1], spans), *lines], caption, rows=rows
        )

    def _maps(self) -> Array:
        run, poses, laid = self._run, self._run.signals.poses, [np.empty((0, 3))]
        if (known := run.valid[:, 3]).any():
            poses = poses[np.isfinite(poses).all(axis=1) & (poses[:, 0] > run.t[known][0])]
            estimate = attitudes.interpolate(poses[:, 0], run.t[known], run.position[known])
            for rows in np.split(np.arange(len(poses)), np.flatnonzero(np.diff(poses[:, 4])) + 1):
                if len(rows) >= FEWEST_POSES:
                    laid += _fitted(poses[rows, 1:4], estimate[rows]), np.full((1, 3), np.nan)
        return np.concatenate(laid)

    def _track(self) -> Iterator[Chart]:
        run, lines = self._run, []
        if origin := run.loop.origin:
            centre = np.array((origin.lat, origin.lon, origin.alt))
            fixes = np.column_stack([self._fixes[name] for name in ("lat", "lon", "alt")])
            lines.append(_from_above("GNSS", metres_between(fixes, centre), RAW, dots=True))
            lines.append(_from_above(self._theirs, metres_between(self._reference[:, 1:4], centre), REFERENCE))
        lines.append(_from_above("SLAM, fitted", self._maps(), OTHER))
        lines.append(_from_above("estimate", np.where(run.valid[:, 3:4], run.position, np.nan), ESTIMATE))
        yield from _chart("Track", "north (m)", lines, "From above, while the position was valid.", kind="map")

    def _altitude(self) -> Iterator[Chart]:
        run = self._run
        ours, (t, pressure) = (
            run.lines["alt" if run.loop.origin else "height"].series(),
            run.signals.lines["baro"].series(),
        )
        if (known := np.isfinite(ours[1])).any() and len(t):
            pressure = pressure + np.nanmedian(np.interp(t, ours[0][known], ours[1][known]) - pressure)
        yield from _chart("Altitude" if run.loop.origin else "Height above the start", "m", [
            self._timed("barometer", (t, pressure), OTHER),
            self._timed("GNSS", thinned(self._fixes["t"], self._fixes["alt"]), RAW, dots=True),
            self._compared(self._reference[:, 3]) if run.loop.origin else None,
            self._timed("estimate", ours, ESTIMATE),
        ], "The barometer is shifted onto the estimate." * bool(len(t)))  # fmt: skip

    def _speed(self) -> Iterator[Chart]:
        run, fixes, reference = self._run, self._fixes, self._reference
        theirs = np.full(len(reference), np.nan)
        if np.isfinite(reference[:, 1]).any():
            before, after = (
                attitudes.interpolate(reference[:, 0] + step, reference[:, 0], reference[:, 1:4])
                for step in (-0.5, 0.5)
            )
            inside = (reference[:, 0] > reference[0, 0] + 0.5) & (reference[:, 0] < reference[-1, 0] - 0.5)
            theirs[inside] = np.hypot(*metres_between(after, before)[inside, :2].T)
        yield from _chart("Speed over the ground", "m/s", [
            self._timed("wheel", run.signals.lines["wheel"].series(), OTHER),
            self._timed("GNSS", thinned(fixes["t"], np.hypot(fixes["vn"], fixes["ve"])), RAW, dots=True),
            self._compared(theirs),
            self._timed("estimate", run.lines["speed"].series(), ESTIMATE),
        ])  # fmt: skip

    def _compass(self) -> Series:
        """Levelled by the estimate's tilt, and turned to true north where the place is known."""
        run, (t, fields) = self._run, self._run.signals.fields
        if not (known := np.isfinite(run.attitude[:, 0])).any():
            return t[:0], t[:0]
        attitude = attitudes.interpolate_attitude(t, run.t[known], run.attitude[known])
        north, east, _ = attitudes.rotate(attitude, fields).T
        origin = run.loop.origin
        model = earth.magnetic_field(origin.lat, origin.lon, run.loop.estimator.date) if origin else (1.0, 0.0, 0.0)
        heading = attitudes.to_euler(attitude)[:, 2] - np.arctan2(east, north) + atan2(model[1], model[0])
        return thinned(t, np.degrees(heading) % 360, 360)

    def _angles(self) -> Iterator[Chart]:
        run, fixes = self._run, self._fixes
        theirs = np.degrees(attitudes.to_euler(self._reference[:, 4:8]))
        for axis, name in enumerate(("roll", "pitch")):
            yield from _chart(name.title(), "deg", [
                self._timed("accelerometer", run.signals.lines[name].series(360), RAW),
                self._compared(theirs[:, axis], 360),
                self._timed("estimate", run.lines[name].series(360), ESTIMATE),
            ], "The accelerometer shows the tilt only while the vehicle does not accelerate." * (name == "roll"))  # fmt: skip
        moving = np.hypot(fixes["vn"], fixes["ve"]) > COURSE_SPEED
        course = np.degrees(np.arctan2(fixes["ve"], fixes["vn"]))[moving] % 360
        yield from _chart("Heading", "deg", [
            self._timed("compass", self._compass(), OTHER),
            self._timed("GNSS course", thinned(fixes["t"][moving], course), RAW, dots=True),
            self._compared(theirs[:, 2] % 360, 360),
            self._timed("estimate", run.lines["heading"].series(360), ESTIMATE),
        ])  # fmt: skip

    def _protection(self) -> Iterator[Chart]:
        run, name = self._run, f"off the {self._theirs}"
        distance, turn = run.horizontal_error(self._reference), abs(run.attitude_error(self._reference)[:, 2])
        t, heading = run.lines["heading level"].series()
        yield from _chart("Protection levels", "m", [
            self._timed(f"horizontally {name}", thinned(run.t, distance.clip(0.01)), REFERENCE),
            self._timed("vertical", run.lines["vertical"].series(), OTHER),
            self._timed("horizontal", run.lines["horizontal"].series(), ESTIMATE),
        ], "The bounds that the filter puts on its own errors.", log=True)  # fmt: skip
        yield from _chart("Protection level of the heading", "deg", [
            self._timed(name, thinned(run.t, np.degrees(turn).clip(0.1)), REFERENCE),
            self._timed("level", (t, np.degrees(heading)), ESTIMATE),
        ], log=True)  # fmt: skip

    def _vibration(self) -> Iterator[Chart]:
        run = self._run
        yield from _chart("Vibration", "m/s²", [
            self._timed("acceleration, with gravity", run.signals.lines["force"].series(), GREY),
            self._timed("vibration, RMS", thinned(*run.reported("vibration")), ESTIMATE),
        ])  # fmt: skip
        if spectrum := run.signals.spectrum():
            lines = [
                _line(name, spectrum[0], axis, colour)
                for name, axis, colour in zip(("forward", "right", "down"), spectrum[1].T, PALETTE, strict=False)
            ]
            caption = "Of the whole run. What shakes faster than half the IMU's rate shows at a false frequency."
            yield from _chart("Vibration's spectrum", "m/s² per √Hz", lines, caption, kind="spectrum", log=True)

    def _receiver(self) -> Iterator[Chart]:
        t, quality = self._fixes["t"], self._fixes["quality"]
        yield from _chart("Satellites", "", [self._timed("in use", thinned(t, self._fixes["sats"]), ESTIMATE)])
        runs = (
            np.split(np.arange(len(t)), np.flatnonzero((np.diff(quality) != 0) | (np.diff(t) > 3)) + 1)
            if len(t)
            else []
        )
        spans = [(FIX_TYPES.get(int(quality[rows[0]]), "plain"), t[rows[0]], t[rows[-1]] + 0.2) for rows in runs]
        yield from _chart(
            "Fix type", "", [self._bars("fix", ESTIMATE, spans)], rows=sorted({row for row, _, _ in spans})
        )
        yield from _chart(
            "The receiver's stated accuracy",
            "m",
            [self._timed("horizontal sigma", thinned(t, self._fixes["sigma_h"]), RAW)],
            log=True,
        )

    def _learned(self) -> Iterator[Chart]:
        for title, unit, prefix, factor in (
            ("Innovations, squared and normalised: about 1 or less is healthy", "", "innovation", 1),
            ("Gyro bias", "deg/s", "gyro", np.degrees(1)),
            ("Accelerometer bias", "m/s²", "accel", 1),
            ("Hard iron", "gauss", "mag", 1),
            ("Scales", "", "scale", 1),
            ("Latency", "s", "latency", 1),
        ):
            names = [name for name in list(self._run.reports) if name.startswith(f"{prefix} ")]
            log, lines = prefix == "innovation", []
            for name, colour in zip(names, cycle(PALETTE)):
                t, values = self._run.reported(name)
                lines.append(
                    self._timed(
                        name.partition(" ")[2], thinned(t, values.clip(0.01) if log else factor * values), colour
                    )
                )
            yield from _chart(title, unit, lines, log=log)

    def all(self) -> list[Chart]:
        parts = (self._belief, self._autopilot, self._altitude, self._speed, self._angles, self._track, self._protection, self._vibration, self._receiver, self._learned)  # fmt: skip
        return [chart for part in parts for chart in part()]
