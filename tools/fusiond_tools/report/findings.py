"""What a run shows, in plain words, the weightiest first."""

from collections.abc import Iterable, Iterator
from enum import IntEnum
from math import degrees, inf
from typing import NamedTuple

import numpy as np

from fusiond.filter.earth import STANDARD_GRAVITY
from fusiond.filter.rotation import norm
from fusiond.filter.status import CLEAR_SIGMAS
from fusiond.loop import LONGEST_IMU_GAP_S, TOO_EARLY
from fusiond_tools import attitudes
from fusiond_tools.dataset import Reference
from fusiond_tools.report.hindsight import Hindsight
from fusiond_tools.report.run import Run
from fusiond_tools.report.signals import SHOCK_S
from fusiond_tools.report.spells import Spell, Standing
from fusiond_tools.trace import rms

NAMES = {
    "imu": "The IMU",
    "mag": "The magnetometer",
    "baro": "The barometer",
    "gnss": "GNSS",
    "heading": "The heading of the two antennas",
    "vslam": "Vision",
    "wheel": "The wheel",
}
# Below these, a thing is not worth a reader's time.
NOTABLE_SPELL_S = 3
NOTABLE_WAIT_S = 30
NOTABLE_LATENCY_S = 0.08
NOTABLE_HARD_IRON = 0.06  # gauss
NOTABLE_WHEEL_SCALE = 0.03
NOTABLE_GYRO_BIAS = 0.02  # rad/s
NOTABLE_VIBRATION = 3.0  # m/s^2
NOTABLE_DROP_SHARE = 0.02
NOTABLE_STEP_M = 2.0
LOGGERS_GAP_S = 6  # a logger that thins the fixes to one a second misses a few in a row
MEASURED = ("gnss", "wheel", "baro", "mag", "imu")  # these are judged by their own readings
LISTED = 3  # of one kind; the rest are counted


class Rank(IntEnum):
    FAILURE = 0  # the vehicle or the estimate was lost
    FAULT = 1  # a sensor failed or lied
    SETTING = 2  # the owner can do better
    NOTE = 3


class Finding(NamedTuple):
    rank: Rank
    weight: float  # within its rank; for most, seconds
    text: str
    span: tuple[float, float] | None = None  # seconds from the start


def _named(name: str) -> str:
    return NAMES.get(name, f"The source {name}")


def _few(found: Iterable[Finding], more: str) -> list[Finding]:
    ranked = sorted(found, key=lambda each: -each.weight)
    if len(ranked) <= LISTED + 1:
        return ranked
    return [*ranked[:LISTED], Finding(ranked[LISTED].rank, 0.0, more.format(len(ranked) - LISTED))]


class Reading:
    def __init__(self, run: Run, reference: Reference | None) -> None:
        self._run, self._reference, self._config = run, reference, run.loop.config
        self._judged = self._config.estimator == "robust"

    def _over(self, rank: Rank, start: float, end: float, text: str) -> Finding:
        """`{}` in the text's first words becomes the time."""
        start, end = max(start - self._run.signals.start, 0.0), end - self._run.signals.start
        return Finding(
            rank, end - start, text.replace("{}", f"for {end - start:.0f} s from {start:.0f} s", 1), (start, end)
        )

    def _at(self, rank: Rank, weight: float, t: float, text: str) -> Finding:
        t -= self._run.signals.start
        return Finding(rank, weight, f"At {t:.0f} s {text}", (t, t))

    def _crashes(self) -> Iterator[Finding]:
        run = self._run
        shocks = run.signals.shocks if self._config.platform != "handheld" else []
        for t, force in shocks:
            was_valid, after = (
                run.valid[run.between(t - SHOCK_S, t), 0].any(),
                run.valid[run.between(t, t + SHOCK_S), 0],
            )
            felt = f"the IMU felt a blow of {force / STANDARD_GRAVITY:.0f} g"
            if was_valid and not after.all():
                yield self._at(
                    Rank.FAILURE, 1e9 - t, t, f"the vehicle seems to have crashed: {felt}, and the estimate was lost."
                )
            else:
                yield self._at(Rank.FAULT, force / 4, t, f"{felt}, as in a hard landing or a collision.")
        for event in run.resets:
            diverged = event.quantity == "filter" and event.cause != "imu_gap"
            if diverged and not any(-SHOCK_S < event.t - shock.t < 2 * SHOCK_S for shock in shocks):
                yield self._at(Rank.FAILURE, 1e8 - event.t, event.t, f"the filter started again: {event.reason}.")

    def _lapses(self) -> Iterator[Finding]:
        """Times without a valid estimate, once there had been one, that no restart or blow explains."""
        run = self._run
        causes = [each.t for each in run.resets if each.quantity == "filter"] + [each.t for each in run.signals.shocks]
        for column, name, rank in (
            (0, "attitude", Rank.FAILURE),
            (3, "position", Rank.FAILURE),
            (1, "heading", Rank.FAULT),
        ):
            valid = run.valid[:, column]
            for start, end in run.spans(~valid & (np.cumsum(valid) > 0) & (run.valid[:, 0] | (column == 0))):
                if end - start > NOTABLE_SPELL_S and not any(-1 < start - t < NOTABLE_WAIT_S for t in causes):
                    yield self._over(rank, start, end, f"The {name} was not valid {{}}.")

    def _never(self) -> Iterator[Finding]:
        run = self._run
        attitude, heading, _, position, *_ = run.valid.sum(axis=0)
        if not attitude:
            yield Finding(Rank.FAILURE, 1e10, "The attitude never became valid.")
        elif not position:
            placing = run.histories.keys() - {"mag", "baro", "heading"}
            why = "" if placing else ": the run has no fixes, poses or wheel speed"
            yield Finding(Rank.FAILURE if placing else Rank.NOTE, 1e7, f"The position never became valid{why}.")
        if attitude and not heading:
            yield Finding(
                Rank.NOTE, 1e6, "The heading never became valid. That needs a calibrated compass, or travel under GNSS."
            )

    def _spell(self, name: str, spell: Spell) -> Finding | None:
        if spell.standing is Standing.BELIEVED or spell.seconds < NOTABLE_SPELL_S:
            return None
        status, reason = spell.commonest()
        if spell.standing is Standing.WAITING:
            waited = self._over(Rank.NOTE, spell.start, spell.end, f"{_named(name)} was not used {{}}: {reason}.")
            return waited if spell.seconds > NOTABLE_WAIT_S else None
        if spell.standing is Standing.REFUSED:
            if status == "disagrees" and self._judged:
                return None  # hindsight says whose fault that was
            return self._over(Rank.FAULT, spell.start, spell.end, f"{_named(name)} was refused {{}}: {reason}.")
        said = any(start < spell.end and spell.start < end for start, end in self._run.listed("no_fix", float, float))
        if name == "gnss" and "no_fix" in self._run.facts and not said:
            lacking = self._over(
                Rank.FAULT,
                spell.start,
                spell.end,
                "The log has no message from the receiver {}. Either it or the logger stopped.",
            )
            return lacking if spell.seconds > LOGGERS_GAP_S else None
        what = "gave no fix" if spell.standing is Standing.NO_FIX else "sent nothing"
        return self._over(Rank.FAULT, spell.start, spell.end, f"{_named(name)} {what} {{}}.")

    def _receiver(self) -> Iterator[Finding]:
        """Before its first fix, a receiver has no history."""
        run, fixes = self._run, self._run.signals.fixes["t"]
        if not (run.listed("no_fix", float, float) or run.receiver_frames):
            return
        if not len(fixes):
            yield Finding(Rank.FAULT, 1e6, "GNSS never had a fix, though the receiver reported throughout.")
        elif fixes[0] - run.signals.start > NOTABLE_WAIT_S:
            yield self._over(Rank.NOTE, run.signals.start, fixes[0], "GNSS had no fix yet {}.")

    def _hindsight(self) -> Iterator[Finding]:
        run, sound = self._run, self._run.sound or self._run.last
        assert sound
        config, latency = self._config, sound.latencies.get("gnss", self._config.gnss.latency)
        scale = sound.scales.get("wheel", [config.wheel.scale])[0]
        arming = [(t, what == "armed") for t, kind, what in run.listed("events", float, str, str) if kind == "arming"]
        judge = Hindsight(run.best, run.signals, config, latency, scale, run.reported("vibration"), arming)
        crashed_at = min((each.t for each in run.signals.shocks if config.platform != "handheld"), default=inf)
        misses = [each for each in judge.misses() if each.start < crashed_at]
        for name in dict.fromkeys(each.sensor for each in misses):
            yield from _few((
                self._over(Rank.FAULT, each.start, each.end, f"{_named(name)} was wrong {{}}: {each.words.format(each.size)}.")
                for each in misses if each.sensor == name
            ), f"{_named(name)} was wrong {{}} more times.")  # fmt: skip
        if judge.heights_apart:
            yield Finding(
                Rank.FAULT,
                judge.heights_apart,
                f"The receiver's height and the estimate's drift apart by up to {judge.heights_apart:.0f} m. Either may be wrong; a barometer would tell.",
            )
        if judge.motor_field:
            yield Finding(
                Rank.FAULT,
                20,
                f"The magnetometer's field shifts by {judge.motor_field:.2f} gauss with the motors. Move it away from the power leads.",
            )
        for name, spans in run.faults.items():
            if (
                name not in MEASURED
            ):  # the others have no readings to set against the track, so the smoother's verdict stands
                what = (
                    "The vehicle slid sideways {}."
                    if name == "nonholonomic"
                    else f"{_named(name)} was wrong {{}}: it disagreed with the other sensors, and is left out."
                )
                found = (
                    self._over(Rank.FAULT, start, end, what)
                    for start, end in spans
                    if end - start > NOTABLE_SPELL_S and start < crashed_at
                )
                yield from _few(found, "That happened {} more times.")

    def _sensors(self) -> Iterator[Finding]:
        run = self._run
        for name, history in run.histories.items():
            found = filter(None, (self._spell(name, spell) for spell in history.spells))
            yield from _few(found, f"{_named(name)} had {{}} more such spells.")
        assert run.last
        for name, sensor in run.last.sensors.items():
            for why, count in sensor.drop_reasons.items():
                if count > max(NOTABLE_DROP_SHARE * sensor.received, LISTED) and why != TOO_EARLY:
                    share = count / sensor.received
                    yield Finding(
                        Rank.FAULT, 100 * share, f"{_named(name)} had {share:.0%} of its samples dropped: {why}."
                    )

    def _gaps(self) -> Iterator[Finding]:
        for start, end in self._run.signals.gaps:
            again = ", so the filter started again" * (end - start > LONGEST_IMU_GAP_S)
            if any(
                last - first > end - start - LONGEST_IMU_GAP_S and first < end and last > start
                for first, last in self._run.pauses
            ):
                yield self._at(Rank.NOTE, end - start, start, f"the whole log pauses for {end - start:.0f} s{again}.")
                continue
            yield self._at(Rank.FAULT, end - start, start, f"the IMU's samples stop for {end - start:.1f} s{again}.")

    def _events(self) -> Iterator[Finding]:
        failsafes = [(t, words) for t, kind, words in self._run.listed("events", float, str, str) if kind == "failsafe"]
        found = (self._at(Rank.FAULT, 10, t, f"the autopilot reported a {words}.") for t, words in failsafes)
        yield from _few(found, "The autopilot reported {} more failsafes.")

    def _settings(self) -> Iterator[Finding]:
        run, config = self._run, self._config
        for words in run.advice.values():
            yield Finding(Rank.SETTING, 10, f"{words[0].upper()}{words[1:]}.".replace("; set", ". Set"))
        vibration = np.percentile(run.reported("vibration")[1], 90) if run.reports["vibration"] else 0.0
        if vibration > NOTABLE_VIBRATION:
            yield Finding(
                Rank.SETTING,
                5,
                f"Vibration is over {vibration:.1f} m/s² RMS for a tenth of the time. A softer mount would improve dead reckoning.",
            )
        if not (sound := run.sound):
            return
        latency = sound.latencies.get("gnss", config.gnss.latency)
        if abs(latency - config.gnss.latency) > max(NOTABLE_LATENCY_S, CLEAR_SIGMAS * run.latency_sigma):
            late = f"{latency:.2f} s late" if latency >= 0.01 else "on time"
            yield Finding(
                Rank.SETTING,
                3,
                f"Fixes arrive {late}, and gnss.latency is {config.gnss.latency:g}. Set it to {latency:.2f}.",
            )
        if (hard_iron := norm(sound.biases.get("mag", ()))) > NOTABLE_HARD_IRON and not sound.sensors["mag"].reason:
            yield Finding(
                Rank.SETTING,
                2,
                f"The magnetometer has {hard_iron:.2f} gauss of hard iron. Calibrate it, so that the heading is right from the start.",
            )
        scale = sound.scales.get("wheel", [config.wheel.scale])[0]
        if abs(scale / config.wheel.scale - 1) > NOTABLE_WHEEL_SCALE and "wheel.scale" not in run.advice:
            yield Finding(
                Rank.SETTING, 1, f"The wheel reads {scale:.3f} times the true speed. Set wheel.scale to that."
            )
        if (bias := norm(sound.biases.get("gyro", ()))) > NOTABLE_GYRO_BIAS:
            yield Finding(Rank.NOTE, 1, f"The gyro has a bias of {degrees(bias):.1f} deg/s, which the filter removes.")

    def _steps(self) -> Iterator[Finding]:
        run = self._run
        steps = [
            (norm(each.step), each) for each in run.resets
            if each.quantity == "position" and each.step and run.valid[run.between(each.t - 1, each.t), 4].any()
        ]  # fmt: skip
        if steps and (largest := max(steps, key=lambda each: each[0]))[0] > NOTABLE_STEP_M:
            others = f" It is the largest of {len(steps)} steps." * (len(steps) > 1)
            yield self._at(
                Rank.NOTE, 2, largest[1].t, f"the position stepped by {largest[0]:.1f} m: {largest[1].reason}.{others}"
            )

    def _comparison(self) -> Iterator[Finding]:
        run, reference = self._run, self._reference
        if not reference:
            return
        distance = np.where(run.valid[:, 4], run.horizontal_error(reference.rows), np.nan)
        w, x, y, z = attitudes.from_rotvec(run.attitude_error(reference.rows)).T
        tilt = np.where(run.valid[:, 0], 2 * np.arctan2(np.hypot(x, y), np.hypot(w, z)), np.nan)
        heading = np.where(run.valid[:, 1], 2 * np.arctan2(abs(z), abs(w)), np.nan)
        parts = [
            f"{words.format(rms(values), np.nanmax(values))}{self._covering(np.isfinite(values))}."
            for values, words in (
                (distance, "The position differs by {:.2f} m RMS, and {:.1f} m at most"),
                (np.degrees(tilt), "The tilt differs by {:.1f} deg RMS"),
                (np.degrees(heading), "The heading differs by {:.1f} deg RMS"),
            )
            if np.isfinite(values).any()
        ]
        if parts:
            caveat = "" if reference.true else " Either may be the one that is wrong."
            yield Finding(
                Rank.NOTE,
                1e5,
                f"How the estimate differs from {reference.name}, where both are valid: {' '.join(parts)}{caveat}",
            )

    def _covering(self, compared: np.ndarray) -> str:
        if compared.mean() > 0.95:
            return ""
        first = self._run.t[compared.argmax()] - self._run.signals.start
        return f", over {compared.mean():.0%} of the run" + f" from {first:.0f} s on" * bool(first > NOTABLE_SPELL_S)

    def findings(self, losses: list[str]) -> list[Finding]:
        gaps = list(self._gaps())
        found = [
            *_few(self._crashes(), "There were {} more blows or restarts."),
            *_few(self._lapses(), "There were {} more times without a valid estimate."),
            *_few((each for each in gaps if each.rank is Rank.FAULT), "The IMU's samples have {} more gaps."),
            *_few((each for each in gaps if each.rank is Rank.NOTE), "The log has {} more pauses."),
            *(self._hindsight() if self._judged else ()), *self._receiver(), *self._events(),
            *self._never(), *self._sensors(), *self._settings(), *self._steps(), *self._comparison(),
            *(Finding(Rank.NOTE, 1e4, loss) for loss in losses),
        ]  # fmt: skip
        return sorted(found, key=lambda each: (each.rank, -each.weight))


def verdict(run: Run, findings: list[Finding]) -> tuple[Rank, str, str]:
    """How bad it is, a headline, and a line of figures."""
    worst = findings[0].rank if findings else Rank.NOTE
    headline = {
        Rank.FAULT: "There were faults, and the filter kept going.",
        Rank.SETTING: "No sensor was seen to fail, and the set-up can be better.",
        Rank.NOTE: "Nothing went wrong.",
    }.get(worst) or findings[0].text
    attitude, heading, _, position, *_ = run.valid.mean(axis=0)
    figures = (
        f"The attitude was valid {attitude:.0%} of the time, the heading {heading:.0%} and the position {position:.0%}."
    )
    if position:
        figures += f" The horizontal error was bounded by {np.median(run.protection[run.valid[:, 3], 0]):.2g} m or less for half of that."
    return worst, headline, figures
