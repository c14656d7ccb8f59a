"""The estimators, by name."""

from fusiond.config import Config
from fusiond.filter.estimators.base import Estimator
from fusiond.filter.estimators.ekf26 import Ekf26
from fusiond.filter.estimators.hdff import Hdff
from fusiond.filter.estimators.mjls import Mjls
from fusiond.filter.estimators.robust import Robust

_ESTIMATORS: dict[str, type[Estimator]] = {"robust": Robust, "mjls": Mjls, "hdff": Hdff, "ekf26": Ekf26}


def create(config: Config, calibration: dict[str, list[float]]) -> Estimator:
    return _ESTIMATORS[config.estimator](config, calibration)
