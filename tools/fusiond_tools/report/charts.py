"""The report's figures."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fusiond.filter.rotation import Array
from fusiond_drivers.samples import GnssFix, PoseSample, Sample
from fusiond_tools import attitudes
from fusiond_tools.dataset import metres_between
from fusiond_tools.plots import draw_modes, figure, thin
from fusiond_tools.trace import Trace

FEWEST_POSES = 10
NED, XYZ = ("north", "east", "down"), ("x", "y", "z")


def _fitted(seen: Array, estimate: Array) -> Array:
    """A map's track, laid onto the estimate by the best rotation, shift and scale."""
    a, b = seen - seen.mean(axis=0), estimate - estimate.mean(axis=0)
    u, sizes, vt = np.linalg.svd(b.T @ a)
    signs = np.array((1, 1, np.linalg.det(u @ vt)))
    laid: Array = a @ (u * signs @ vt).T * sizes.dot(signs) / max((a * a).sum(), 1e-12) + estimate.mean(axis=0)
    return laid


def _track(trace: Trace, samples: list[Sample], truth: Array | None) -> Figure:
    made, (axes,) = figure(height=6)
    known = np.isfinite(trace.position[:, 0])
    if origin := trace.loop.origin:
        centre = np.array((origin.lat, origin.lon, origin.alt))
        fixes = np.array([(each.lat, each.lon, 0.0) for each in samples if isinstance(each, GnssFix)])
        north, east, _ = metres_between(thin(fixes), centre).T
        axes.plot(east, north, ".", color="tab:orange", markersize=3, label="raw fixes")
        if truth is not None:
            north, east, _ = metres_between(thin(truth[:, 1:4]), centre).T
            axes.plot(east, north, "--", color="black", linewidth=1, label="truth", zorder=4)
    poses = [each for each in samples if isinstance(each, PoseSample) and each.tracking and each.t > trace.t[known][0]]
    label = "SLAM, each map fitted to the estimate"
    for _, group in groupby(poses, lambda pose: pose.map):
        rows = np.array([(pose.t, *pose.position) for pose in group])
        if len(rows := rows[np.isfinite(rows).all(axis=1)]) >= FEWEST_POSES:
            north, east, _ = thin(
                _fitted(rows[:, 1:], attitudes.interpolate(rows[:, 0], trace.t[known], trace.position[known]))
            ).T
            axes.plot(east, north, color="tab:green", linewidth=1, label=label)
            label = "_"
    north, east, _ = thin(trace.position[known]).T
    axes.plot(east, north, color="tab:blue", label="estimate")
    axes.plot(east[0], north[0], "o", color="tab:blue", label="start")
    axes.set(xlabel="east (m)", ylabel="north (m)")
    axes.set_aspect("equal", "datalim")
    axes.legend()
    return made


def _lines(axes: Axes, t: Array, values: Array, names: tuple[str, ...], unit: str, log: bool = False) -> None:
    for column, name in zip(values.T, names, strict=True):
        axes.plot(thin(t), thin(column), linewidth=1, label=name)
    axes.set_ylabel(unit)
    if log and np.any(values > 0):
        axes.set_yscale("log")
    if len(names) > 1:
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _stack(t: Array, panels: list[tuple[Array, tuple[str, ...], str]], log: bool = False) -> Figure:
    made, axes = figure(len(panels), height=2.0, same_x=True)
    for each, (values, names, unit) in zip(axes, panels, strict=True):
        _lines(each, t, values, names, unit, log)
    axes[-1].set_xlabel("time (s)")
    return made


def charts(trace: Trace, samples: list[Sample], truth: Array | None) -> Iterator[tuple[str, str, Figure]]:
    """A title, a caption and a figure."""
    t, health = trace.t - trace.t[0], trace.health
    seconds = np.array([each.t for each in health]) - trace.t[0]
    if np.isfinite(trace.position).any():
        yield "Track", "From above, about the origin.", _track(trace, samples, truth)
    made, (axes,) = figure(height=1.0 + 0.25 * len({mode for _, _, mode in trace.modes()}))
    draw_modes(axes, trace)
    yield "Modes", "Which sensors the filter believed.", made
    if truth is not None:
        errors = [
            (trace.position_error(truth), NED, "position (m)"),
            (np.degrees(np.where(trace.valid[:, 1:2], trace.attitude_error(truth), np.nan)), NED, "attitude (deg)"),
        ]
        if panels := [panel for panel in errors if np.isfinite(panel[0]).any()]:
            yield "Errors", "The estimate less the truth.", _stack(t, list(panels))
    sigmas = [
        (trace.sigma_position, NED, "position (m)"),
        (trace.sigma_velocity, NED, "velocity (m/s)"),
        (np.degrees(trace.sigma_attitude), NED, "attitude (deg)"),
    ]
    if panels := [panel for panel in sigmas if np.isfinite(panel[0]).any()]:
        yield "Sigmas", "The stated uncertainty.", _stack(t, list(panels), log=True)
    if aids := tuple(name for name, sensor in health[-1].sensors.items() if sensor.innovation is not None):
        pairs = np.array(
            [
                [
                    (each.sensors[name].innovation, each.sensors[name].fault_probability)
                    if each.sensors[name].rate
                    else (None, None)
                    for name in aids
                ]
                for each in health
            ],
            dtype=float,
        )
        made, (upper, lower) = figure(2, height=2.0, same_x=True)
        _lines(upper, seconds, np.maximum(pairs[..., 0], 0.01), aids, "innovation", log=True)
        _lines(lower, seconds, pairs[..., 1], aids, "fault probability")
        lower.set(xlabel="time (s)", ylim=(-0.05, 1.05))
        yield (
            "Innovations",
            f"Squared and normalised, once a second, of {', '.join(aids)}. A healthy sensor stays near 1 or below.",
            made,
        )
    learned: list[tuple[Array, tuple[str, ...], str]] = []
    for name, unit, factor in (
        ("gyro", "gyro (deg/s)", np.degrees(1)),
        ("accel", "accelerometer (m/s²)", 1),
        ("mag", "hard iron (gauss)", 1),
    ):
        if name in health[-1].biases:
            learned.append((factor * np.array([each.biases.get(name, [np.nan] * 3) for each in health]), XYZ, unit))
    for name, unit in (("vslam", "map scale (m a unit)"), ("wheel", "wheel scale")):
        if any(name in each.scales for each in health):
            learned.append((np.array([each.scales.get(name, [np.nan]) for each in health]), (name,), unit))
    if "gnss" in health[-1].latencies:
        learned.append(
            (np.array([[each.latencies.get("gnss", np.nan)] for each in health]), ("gnss",), "GNSS latency (s)")
        )
    if learned:
        yield "Biases and scales", "What the filter learned of its sensors.", _stack(seconds, learned)
