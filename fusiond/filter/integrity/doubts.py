"""The open doubts, in words."""

from collections.abc import Iterator

from fusiond.filter.integrity.bank import Bank
from fusiond.filter.integrity.fault_modes import Fault, FaultMode, SourceFault
from fusiond.filter.integrity.navigator import Navigator
from fusiond.filter.integrity.protection import CLEAR, Rival
from fusiond.filter.kernel.phase import North
from fusiond.filter.models.covariance_matching import CovarianceMatching

NEWS_S = 10.0  # for which a change of bias is told

# Which sensors can bear witness against each, by the names of their monitors.
_NAMES = {
    "gnss": "GNSS",
    "gnss_height": "GNSS",
    "wheel": "the wheel",
    "vslam": "vision",
    "baro": "the barometer",
    "mag": "the magnetometer",
}
_WITNESSES: dict[Fault, tuple[str, ...]] = {
    FaultMode.HEIGHT: ("baro", "vslam"),
    FaultMode.BARO: ("gnss_height", "vslam"),
    FaultMode.COMPASS: ("gnss", "vslam"),
    FaultMode.BEARING: ("mag", "vslam"),
}


def _listed(names: list[str]) -> str:
    return " and ".join([", ".join(names[:-1]), names[-1]] if names[1:] else names)


def _disagreement(navigator: Navigator, fault: Fault) -> str:
    t = navigator.core.state.t
    witnesses = [
        _NAMES[name]
        for name in _WITNESSES.get(fault, ("gnss", "wheel", "vslam"))
        if (monitor := navigator.monitors.get(name))
        and monitor.status.in_use(t)
        and not (monitor.excluded or fault in monitor.faults)
    ]
    witnesses += dict.fromkeys(
        "the other beacons" if monitor.faults[0].like is fault.like is FaultMode.BEACON else model.name
        for model in navigator.models
        for monitor in model.monitors.values()
        if isinstance(monitor.faults[0], SourceFault) and monitor.status.in_use(t) and fault not in monitor.faults
    )
    name = navigator.describe(fault)
    inertial = "the accelerometer" if fault in (FaultMode.HEIGHT, FaultMode.BARO) else "the gyro"
    if fault is FaultMode.SIDE_SLIP:
        return f"the vehicle slides, by {_listed([*witnesses, inertial])}"
    if witnesses:
        return f"{name} disagrees with {_listed([*witnesses, inertial])}, which agree with each other"
    return f"{name} disagrees with the IMU, and no other sensor can say which is right"


def _fixes(navigator: Navigator) -> str:
    name, *_ = *navigator.placed_by(), "gnss"
    return _NAMES.get(name, name)


def doubts(bank: Bank, monitors: list[tuple[str, Rival]], alone: list[tuple[str, Rival]]) -> Iterator[str]:
    navigator = bank.leader.navigator
    t = navigator.core.state.t
    for fault in navigator.exclusions:
        if any(monitor.excluded and monitor.heard(t) for monitor in navigator.monitors_of(fault)):
            yield _disagreement(navigator, fault)
    for fault, since in navigator.model(CovarianceMatching).assumed.items():
        if t - since < NEWS_S:
            yield f"{fault.value} has changed, and is being learned again"
    if not navigator.exclusions:
        for name in dict.fromkeys(name for name, rival in monitors if rival.cost < CLEAR):
            yield f"{_fixes(navigator)} disagrees with {name}, a little at a time; one of them drifts"
        for name in dict.fromkeys(name for name, rival in alone if rival.cost < CLEAR):
            yield f"{name} disagrees with the estimate, by more than its accuracy allows"
    excluded = dict.fromkeys(fault for rival in bank.covered for fault in rival.navigator.exclusions)
    suspects = sorted(navigator.describe(each) for each in excluded if each not in navigator.exclusions)
    if suspects:
        yield f"{' or '.join(suspects)} may be at fault" + " instead" * bool(navigator.exclusions)
    if navigator.core.north is North.ALIGNING and bank.covered:
        yield "several headings fit; a turn or a change of speed will tell them apart"
