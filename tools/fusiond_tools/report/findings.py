"""What a run shows, in plain words."""

from collections import Counter
from collections.abc import Iterator
from itertools import groupby, pairwise
from math import degrees
from operator import itemgetter

import numpy as np

from fusiond.filter.rotation import Array, norm
from fusiond_tools.trace import ELLIPSE_99, Trace, rms

NAMES = {
    "imu": "The IMU",
    "mag": "The magnetometer",
    "baro": "The barometer",
    "gnss": "GNSS",
    "vslam": "Vision",
    "wheel": "The wheel",
}
# Below these, a thing is not worth a reader's time.
NOTABLE_SPELL_S = 3
NOTABLE_LATENCY_S = 0.08
NOTABLE_HARD_IRON = 0.04  # gauss
NOTABLE_WHEEL_SCALE = 0.01
NOTABLE_GYRO_BIAS = 0.02  # rad/s
NOTABLE_MOUNTING = 0.05  # rad
NOTABLE_VIBRATION = 3.0  # m/s^2
NOTABLE_DROP_SHARE = 0.01
SPELLS_LISTED = 3
RESETS_LISTED = 5


def _spells(trace: Trace, sensor: str) -> Iterator[str]:
    """The longest times for which a sensor was not fused."""
    spells, start = [], float(trace.t[0])
    unused_seconds = [
        (now.sensors[sensor].reason and now.sensors[sensor].fused == before.sensors[sensor].fused, now)
        for before, now in pairwise(trace.health[:1] + trace.health)
    ]
    for unused, group in groupby(unused_seconds, lambda pair: bool(pair[0])):
        reports = [health for _, health in group]
        if unused and len(reports) >= NOTABLE_SPELL_S:
            reasons = [
                "silent" if "silent" in (text := each.sensors[sensor].reason or "") else text for each in reports
            ]
            spells.append((len(reports), reports[0].t - start, Counter(reasons).most_common(1)[0][0]))
    for seconds, since, reason in sorted(sorted(spells, reverse=True)[:SPELLS_LISTED], key=lambda spell: spell[1]):
        yield f"{NAMES[sensor]} was not used for about {seconds} s from {since:.0f} s: {'nothing received yet' if reason == 'not configured' else reason}."
    if len(spells) > SPELLS_LISTED:
        yield f"{NAMES[sensor]} had {len(spells) - SPELLS_LISTED} more such spells."


def _calibration(trace: Trace) -> Iterator[str]:
    last, config = trace.health[-1], trace.loop.config
    latency = last.latencies.get("gnss", config.gnss.latency)
    if abs(latency - config.gnss.latency) > NOTABLE_LATENCY_S:
        yield f"Fixes arrive {latency:.1f} s late, and the configuration says {config.gnss.latency:g}. Set gnss.latency to {latency:.2f}."
    if (hard_iron := norm(last.biases.get("mag", ()))) > NOTABLE_HARD_IRON:
        yield f"The magnetometer has {hard_iron:.2f} gauss of hard iron. Run fusionctl calibrate, so that the heading is right from the start."
    scale = last.scales.get("wheel", [config.wheel.scale])[0]
    if abs(scale - config.wheel.scale) > NOTABLE_WHEEL_SCALE:
        yield f"The wheel reads {abs(scale - 1):.1%} {'fast' if scale > 1 else 'slow'}. Set wheel.scale to {scale:.3f}."
    if (bias := norm(last.biases.get("gyro", ()))) > NOTABLE_GYRO_BIAS:
        yield f"The gyro has a bias of {degrees(bias):.1f} deg/s, which the filter removes."
    if config.platform == "rover" and (angle := norm(last.biases.get("mounting", ()))) > NOTABLE_MOUNTING:
        yield f"The IMU points {degrees(angle):.0f} deg off the direction of travel. The attitude is the IMU's, unless imu.rotation corrects it."
    if (
        vibration := float(np.percentile([health.vibration or 0.0 for health in trace.health], 90))
    ) > NOTABLE_VIBRATION:
        yield f"Vibration reaches {vibration:.1f} m/s². A softer mount would improve dead reckoning."


def _accuracy(trace: Trace, truth: Array) -> Iterator[str]:
    error = trace.position_error(truth)[:, :2]
    if (known := np.isfinite(error[:, 0])).any():
        distance = np.hypot(*error[known].T)
        inside = np.mean(((error / trace.sigma_position[:, :2])[known] ** 2).sum(axis=1) < ELLIPSE_99)
        yield f"Against the truth, the horizontal error is {rms(distance):.2f} m RMS and {distance.max():.2f} m at worst; {inside:.0%} of it lies in the stated 99% ellipse."
    if np.isfinite(angle := rms(np.linalg.norm(trace.attitude_error(truth)[trace.valid[:, 1]], axis=1))):
        yield f"While the heading is valid, the attitude error is {degrees(angle):.2f} deg RMS."


def _doubts(trace: Trace) -> Iterator[str]:
    """The longest times for which a doubt was open."""
    spells = []
    for doubt in dict.fromkeys(doubt for health in trace.health for doubt in health.doubts):
        for is_open, group in groupby(((doubt in each.doubts, each.t) for each in trace.health), itemgetter(0)):
            if is_open and len(reports := list(group)) >= NOTABLE_SPELL_S:
                spells.append((len(reports), reports[0][1] - float(trace.t[0]), doubt))
    for seconds, since, doubt in sorted(sorted(spells, reverse=True)[:RESETS_LISTED], key=lambda spell: spell[1]):
        yield f"For about {seconds} s from {since:.0f} s: {doubt}."


def findings(trace: Trace, truth: Array | None) -> list[str]:
    shares = trace.valid.mean(axis=0)
    found = [
        f"The attitude was valid {shares[0]:.0%} of the time, the heading {shares[1]:.0%}, and the position {shares[3]:.0%}."
    ]
    found += [] if truth is None else _accuracy(trace, truth)
    found += _doubts(trace)
    found += _calibration(trace)
    for name, sensor in trace.health[-1].sensors.items():
        if sensor.received:
            found += _spells(trace, name)
            found += [
                f"{NAMES[name]} had {count} samples dropped: {why}."
                for why, count in sensor.drop_reasons.items()
                if count > NOTABLE_DROP_SHARE * sensor.received
            ]
    if len(gaps := np.flatnonzero((steps := np.diff(trace.t)) > 0.2)):
        found.append(f"The IMU's samples have {len(gaps)} gap{'s' * (len(gaps) > 1)}, the longest {steps.max():.1f} s.")
    resets = [event for event in trace.resets if event.quantity != "heading"]
    found += [
        f"At {event.t - trace.t[0]:.0f} s the {event.quantity} was reset: {event.reason}."
        for event in resets[:RESETS_LISTED]
    ]
    return found + ([f"There were {len(resets) - RESETS_LISTED} more resets."] if len(resets) > RESETS_LISTED else [])
