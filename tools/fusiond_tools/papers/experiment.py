"""What an experiment gives, and how it runs an estimator."""

from collections.abc import Callable
from typing import NamedTuple

from matplotlib.figure import Figure

from fusiond import config
from fusiond.filter.estimators import choice
from fusiond.filter.estimators.base import Estimator
from fusiond.loop import FilterLoop
from fusiond_tools.dataset import Dataset
from fusiond_tools.sim import Scenario
from fusiond_tools.sim.facts import settings_for
from fusiond_tools.trace import Trace


class Outcome(NamedTuple):
    title: str
    figures: dict[str, float]  # by what was measured, with its unit
    notes: list[str]
    drawing: Figure


def run(
    scenario: Scenario,
    dataset: Dataset,
    estimator: str,
    variant: type[Estimator] | None = None,
    without: tuple[str, ...] = (),
) -> Trace:
    settings = config.parse(settings_for(scenario) | {"estimator": estimator})
    create: Callable[[config.Config, dict[str, list[float]]], Estimator] = variant or choice.create
    samples = (sample for sample in dataset.samples() if sample.source not in without)
    return Trace(samples, lambda publish: FilterLoop(settings, publish, create=create))
