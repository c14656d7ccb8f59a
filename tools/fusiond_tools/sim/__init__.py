"""The simulator. These names are public; docs/simulator.md shows how to use them from pytest."""

from fusiond_tools.sim.bench import Bench
from fusiond_tools.sim.scenario import Fault, Scenario, load_scenario

__all__ = ["Bench", "Fault", "Scenario", "load_scenario"]
