"""What a vehicle's owner knows of it, as a folder's dataset.yaml, a scenario or a configuration."""

from pathlib import Path
from typing import Any

from fusiond.storage.folder import settings
from fusiond_tools.sim.scenario import Scenario, load_scenario


def scenario_of_folder(folder: Path) -> Scenario:
    """What a folder's dataset.yaml says of its vehicle. The tables' times already hold every latency."""
    known = settings(folder)
    for key in ("nonholonomic", "sources"):
        known.pop(key, None)
    known.get("vslam", {}).pop("metric", None)
    for name in ("gnss", "vslam"):
        known[name] = known.get(name, {}) | {"latency": 0.0}
    return load_scenario(known)


def _of_sources(scenario: Scenario) -> dict[str, Any]:
    sources = {
        name: {"kind": each.kind, "lever_arm": list(each.lever_arm)}
        | ({"rotation": list(each.rotation)} if each.rotation else {})
        for name, each in scenario.sources.items()
    }
    sited = any(each.kind in ("range", "position") for each in scenario.sources.values())
    return ({"origin": list(scenario.origin)} if sited else {}) | ({"sources": sources} if sources else {})


def facts_of_scenario(scenario: Scenario) -> dict[str, Any]:
    return {
        "platform": scenario.platform,
        "date": scenario.date,
        "imu_rotation": list(scenario.imu.rotation),
        "gnss_lever_arm": list(scenario.gnss.lever_arm),
        "camera_lever_arm": list(scenario.vslam.lever_arm),
        "camera_to_body": list(scenario.vslam.rotation),
        "wheel_lever_arm": list(scenario.wheel.lever_arm),
        **_of_sources(scenario),
    } | ({"gnss_baseline": list(baseline)} if (baseline := scenario.gnss.baseline) else {})


def settings_for(scenario: Scenario) -> dict[str, Any]:
    """The configuration that a careful owner would write: the mounting, and nothing of the sensors' errors."""
    return {
        "platform": scenario.platform,
        "date": scenario.date,
        "imu": {"rotation": list(scenario.imu.rotation)},
        "gnss": {"lever_arm": list(scenario.gnss.lever_arm)}
        | ({"baseline": list(baseline)} if (baseline := scenario.gnss.baseline) else {}),
        "vslam": {"lever_arm": list(scenario.vslam.lever_arm), "rotation": list(scenario.vslam.rotation)},
        "wheel": {"lever_arm": list(scenario.wheel.lever_arm)},
        **_of_sources(scenario),
    }
