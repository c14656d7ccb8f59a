"""Whether a run with a drawn fault was sound. A filter can dodge one verdict by being vague or silent, but not all."""

from typing import NamedTuple

import numpy as np

from benchmarks.draws import CHANNELS, SECONDS, Draw
from fusiond import config
from fusiond.filter.rotation import Array
from fusiond_tools import attitudes
from fusiond_tools.dataset import metres_between
from fusiond_tools.sim.facts import settings_for
from fusiond_tools.trace import Trace, rms

SIGMAS = 5.0
HARMLESS = {"position": 0.5, "height": 1.0, "heading": np.radians(10), "tilt": np.radians(3)}  # m and rad
TIME_TO_ALERT_S = 2.0
SETTLING_S = 15.0
WORSE = 1.25  # times the receiver's own error,
SLACK_M = 0.5  # and this much more


class Verdict(NamedTuple):
    wrong: list[str]
    false: float  # the share of the time for which something valid was off by five sigmas, and by enough to matter
    beyond: float  # and for which it was beyond its protection level


def errors(trace: Trace, truth: Array) -> dict[str, tuple[Array, Array, np.ndarray]]:
    """For each quantity: its error, its sigma, and whether it was valid."""
    true = attitudes.interpolate_attitude(trace.t, truth[:, 0], truth[:, 4:])
    w, x, y, z = attitudes.multiply(trace.attitude, attitudes.inverse(true)).T
    north, east, down = trace.position_error(truth).T
    return {
        "position": (np.hypot(north, east), trace.sigma_position[:, :2].max(axis=1), trace.valid[:, 4]),
        "height": (abs(down), trace.sigma_position[:, 2], trace.valid[:, 5]),
        "heading": (2 * np.arctan2(abs(z), abs(w)), trace.sigma_attitude[:, 2], trace.valid[:, 1]),
        "tilt": (
            2 * np.arctan2(np.hypot(x, y), np.hypot(w, z)),
            trace.sigma_attitude[:, :2].max(axis=1),
            trace.valid[:, 0],
        ),
    }


def judge(drawn: Draw) -> Verdict:
    trace = Trace.of(drawn.dataset.samples(), config.parse(settings_for(drawn.scenario)))
    truth, fixes = drawn.dataset.tables["truth"], drawn.dataset.tables["gnss"]
    found, wrong = errors(trace, truth), []
    false, beyond = np.zeros((2, len(trace.t)), dtype=bool)
    for name, (error, sigma, valid) in found.items():
        false |= (misled := valid & (error > np.fmax(SIGMAS * sigma, HARMLESS[name])))
        if misled.mean() * SECONDS > TIME_TO_ALERT_S:
            wrong.append(f"{name} false for {misled.mean() * SECONDS:.0f} s, by {error[misled].max():.2g}")
    for (error, _, valid), level in zip(found.values(), trace.protection.T, strict=False):
        beyond |= valid & (error > level)
    error, _, valid = found["position"]
    true = attitudes.interpolate(fixes[:, 0] - drawn.scenario.gnss.latency, truth[:, 0], truth[:, 1:4])
    raw = rms(np.hypot(*metres_between(fixes[:, 1:4], true)[fixes[:, 0] > SETTLING_S, :2].T))
    settled = trace.between(SETTLING_S)
    if (ours := rms(error[settled & valid])) > WORSE * raw + SLACK_M:
        wrong.append(f"{ours:.2g} m off, where the receiver has {raw:.2g}")
    # Without the IMU or the fixes, it may have nothing to go on.
    vital = any(CHANNELS[each.sensor].table == "imu" or each.sensor == "fixes" for each in drawn.faults)
    if valid[settled].mean() < (0.3 if vital else 0.9):
        wrong.append(f"the position was valid {valid[settled].mean():.0%} of the time")
    return Verdict(wrong, float(false.mean()), float(beyond.mean()))
