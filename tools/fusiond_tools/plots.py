"""Drawing that the report and the papers' figures share."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fusiond_tools.trace import Trace

POINTS = 4000  # a line has no more, whatever the run's length


def figure(rows: int = 1, columns: int = 1, height: float = 2.4, same_x: bool = False) -> tuple[Figure, list[Axes]]:
    made = Figure(figsize=(10, height * rows), layout="constrained")
    axes: list[Axes] = list(made.subplots(rows, columns, squeeze=False, sharex=same_x).flat)
    for each in axes:
        each.grid(alpha=0.3)
        each.set_axisbelow(True)
        each.spines[["top", "right"]].set_visible(False)
    return made, axes


def thin(rows: np.ndarray) -> np.ndarray:
    return rows[:: max(len(rows) // POINTS, 1)]


def draw_modes(axes: Axes, trace: Trace) -> None:
    spans = trace.modes()
    names = list(dict.fromkeys(mode for _, _, mode in spans))
    for row, name in enumerate(names):
        axes.broken_barh(
            [(start - trace.t[0], end - start) for start, end, mode in spans if mode == name], (row - 0.35, 0.7)
        )
    axes.set_yticks(range(len(names)), names)
    axes.invert_yaxis()
    axes.set_xlabel("time (s)")


def png(made: Figure) -> bytes:
    buffer = io.BytesIO()
    made.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return buffer.getvalue()
