"""Prints the table of events of docs/integrity.md from the models, for a vehicle that has one sensor of each kind.

python -m benchmarks.events
"""

from collections.abc import Iterator
from math import inf

from fusiond import config
from fusiond.filter.estimators.robust import Robust
from fusiond.filter.models.event import Event
from fusiond_tools.sim import load_scenario, sensors
from fusiond_tools.sim.facts import settings_for
from fusiond_tools.trace import Trace

BEACONS = [[-30, -30, -3], [60, -20, -1], [70, 80, -5], [-20, 70, -9]]
SOURCES = {"flow": {"kind": "velocity"}, "uwb": {"kind": "range", "beacons": BEACONS}}


def declared(platform: str) -> Iterator[Event]:
    late = {"sensor": "gnss", "kind": "outage", "end": 1.5}  # so that the beacons place it
    keys = {"gnss": {"baseline": [1, 0, 0]}, "sources": SOURCES, "path": [{"seconds": 3}], "faults": [late]}
    scenario = load_scenario({"platform": platform, **keys})
    estimator = Trace.of(sensors.generate(scenario).samples(), config.parse(settings_for(scenario))).loop.estimator
    assert isinstance(estimator, Robust)
    return (event for name in sorted(estimator.models) for event in estimator.models[name].events)


def row(event: Event) -> str:
    def names(verb: str, variables: object) -> list[str]:
        assert isinstance(variables, dict)
        return [f"{verb} {', '.join(f'`{each.name}`' for each in variables)}"] * bool(variables)

    effects = [
        *names("absorbs", event.absorbs),
        *names("clears", event.clears),
        *["turns the heading"] * bool(event.turns),
        *names("moves", event.moves),
        *names("steps", event.steps),
        *["widens several states together"] * bool(event.spreads),
        *names("walks", event.starts.walks if event.starts else {}),
    ]
    numbers = (f"{each:g}" if 0 < each < inf else "" for each in (event.rate, event.period, event.initially))
    return f"| {' | '.join((event.description, *numbers, '; '.join(effects) or 'ends a walk'))} |"


def table() -> str:
    """Of events that differ only in an angle or a beacon, one is given."""
    events = {event.description: event for event in declared("rover")}
    events |= {event.description: event for event in declared("uav") if event.description not in events}
    return "\n".join(map(row, events.values()))


if __name__ == "__main__":
    print(table())
