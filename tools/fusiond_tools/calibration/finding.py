"""What a calibration yields."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class CannotTell(Exception):
    """The data does not determine the value. The text says what motion is missing."""


class Finding(NamedTuple):
    values: dict[str, object]  # by key, within the sensor's section of the configuration
    note: str


def rounded(values: ArrayLike, decimals: int) -> object:
    return (np.round(np.asarray(values), decimals) + 0.0).tolist()
