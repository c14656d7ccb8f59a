"""What `fusionctl watch` shows. It fits 80 by 24. Text from the daemon is never read as markup."""

from math import degrees, hypot

import msgspec
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from fusiond.filter.rotation import to_euler
from fusiond.messages import Event, Health, State
from fusiond.text import printable


def _plain(text: str, style: str = "") -> Text:
    return Text(printable(text), style)


def _numbers(values: tuple[float, ...] | None, decimals: int) -> str:
    return " ".join(f"{value:8.{decimals}f}" for value in values) if values else f"{'-':>8}"


def _estimate(state: State) -> Table:
    table = Table("", "", "sigma", box=None, pad_edge=False, header_style="dim")
    angles = sigmas = None
    if state.attitude and state.sigma_attitude:
        roll, pitch, yaw = map(degrees, to_euler(state.attitude))
        angles, sigmas = (roll, pitch, yaw % 360), tuple(map(degrees, state.sigma_attitude))
    place = "-" if state.lat is None else f"{state.lat:.7f} {state.lon:.7f} {state.alt:.1f}"
    table.add_row("lat, lon, alt", place)
    table.add_row("N, E, D (m)", _numbers(state.position, 2), _numbers(state.sigma_position, 2))
    speed = f"velocity ({hypot(*state.velocity):.1f} m/s)" if state.velocity else "velocity"
    table.add_row(speed, _numbers(state.velocity, 2), _numbers(state.sigma_velocity, 2))
    table.add_row("roll, pitch, heading", _numbers(angles, 1), _numbers(sigmas, 2))
    bounds = state.protection
    levels = zip(
        (bounds.horizontal, bounds.vertical, bounds.heading and degrees(bounds.heading)),
        ("m", "m up", "deg"),
        strict=True,
    )
    source = {
        "motion": "heading aligned by motion",
        "compass": "heading by compass alone",
        "antennas": "heading by two antennas",
        None: "",
    }[state.heading_source]
    table.add_row("protection", ", ".join(f"{level:.3g} {unit}" for level, unit in levels if level) or "-", source)
    return table


def _sensors(health: Health) -> Table:
    table = Table(box=None, pad_edge=False, header_style="dim")
    for heading in ("sensor", "Hz", "age s", "drops", "fault", "status"):
        table.add_column(heading, justify="left" if heading in ("sensor", "status") else "right")
    for name, sensor in health.sensors.items():
        style = "green" if not sensor.reason else "yellow" if sensor.received else "dim"
        table.add_row(
            _plain(name, style),
            f"{sensor.rate:.0f}",
            "-" if sensor.age is None else f"{sensor.age:.2f}",
            str(sensor.drops),
            "-" if sensor.fault_probability is None else f"{sensor.fault_probability:.0%}",
            _plain(sensor.reason or ("ok" if name == "imu" else "fused"), style),
        )
    return table


def _fix(health: Health) -> Text:
    words, link = f"fix    {health.fix_type.replace('rtk_', 'RTK ')}", health.corrections
    if link:
        words += f"; corrections {'none yet' if link.age is None else f'{link.age:.0f} s old'}, from {link.source}"
        words += f": {link.reason}" if link.reason else ""
    return _plain(words, "yellow" if link and link.reason else "")


def render(endpoint: str, state: State | None, health: Health | None, events: list[Event]) -> RenderableType:
    newest = state or health
    if newest is None:
        return _plain(f"Nothing comes from {endpoint}. Is fusiond running?", "yellow")
    flags = Text("valid ")
    for name, valid in msgspec.to_builtins(newest.valid).items():
        flags.append(f" {name}" if valid else f" no-{name}", "green" if valid else "red")
    parts: list[RenderableType] = [Text("mode   ") + _plain(newest.mode, "bold"), flags]
    if state:
        parts.append(_estimate(state))
    if health:
        recorder = [] if health.recorder in (None, "recording") else [f"recorder: {health.recorder}"]
        parts += ["", _sensors(health), _fix(health), *(_plain(each, "bold yellow") for each in health.doubts)]
        parts += [*(_plain(each, "bold red") for each in recorder + health.warnings)]
    for event in events:
        what = f"mode {event.mode}" if event.kind == "mode" else f"{event.quantity} reset: {event.reason}"
        parts.append(_plain(f"{max(newest.t - event.t, 0):5.0f} s ago  {what}", "dim"))
    return Group(*parts)
