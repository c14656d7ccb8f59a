"""Which states, and which measurements to believe."""

from fusiond.config import Config
from fusiond.filter.estimators.base import Estimator
from fusiond.filter.estimators.robust import Robust

_ESTIMATORS: dict[str, type[Estimator]] = {"robust": Robust}


def create(config: Config, calibration: dict[str, list[float]]) -> Estimator:
    return _ESTIMATORS[config.estimator](config, calibration)
