"""Assembles the page. Everything that comes from a file or a device is escaped, and the page may run no script."""

from base64 import b64encode
from html import escape
from pathlib import Path

import numpy as np

from fusiond.errors import InputError
from fusiond.files import write_whole
from fusiond.filter.rotation import Array
from fusiond.messages import Health
from fusiond.progress import track
from fusiond.storage.source import Source
from fusiond_drivers.samples import Sample
from fusiond_tools.plots import png
from fusiond_tools.report.charts import charts
from fusiond_tools.report.findings import findings
from fusiond_tools.trace import Trace

HEAD = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body {font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 1.5rem auto; padding: 0 1rem; color: #1c1c1c}
h1 {margin-bottom: 0; overflow-wrap: anywhere} h2 {margin: 1.6rem 0 0} p {margin: 0; color: #555} img {width: 100%}
table {border-collapse: collapse} th, td {padding: .15rem 1.5rem .15rem 0; text-align: left; border-bottom: 1px solid #ddd}
</style>
"""


def _sensor_table(trace: Trace, live: Health | None) -> str:
    """The live run's last report, where there is one, also knows the devices and the bytes that were dropped."""
    rows = ["<tr><th>Sensor<th>Samples<th>Fused<th>Refused<th>Dropped<th>Device"]
    for name, sensor in trace.health[-1].sensors.items():
        seen = live.sensors.get(name, sensor) if live else sensor
        if sensor.received or seen.drops:
            used = ("", "") if name == "imu" else (sensor.fused, sensor.refused)
            cells = (name, sensor.received, *used, max(sensor.drops, seen.drops), seen.device or "")
            rows.append("<tr>" + "".join(f"<td>{escape(str(cell))}" for cell in cells))
    return "<table>" + "\n".join(rows) + "</table>"


def write(source: Source, truth: Array | None, title: str, out: Path) -> None:
    with write_whole(out, source.files) as stream:
        config, items = source.config, list(source.items("reading"))
        trace, samples = (
            Trace(track(items, "replaying"), source.loop),
            [each for each in items if isinstance(each, Sample)],
        )
        if truth is not None:
            truth = np.column_stack((truth[:, 0] - source.zero, truth[:, 1:]))
        if not trace.health:
            raise InputError(f"{source.path} holds no IMU samples")
        live = source.recording.last_health() if source.recording else None
        parts = [
            f"{HEAD}<title>{escape(title)}</title></head><body><h1>{escape(title)}</h1>",
            f"<p>{trace.t[-1] - trace.t[0]:.0f} s, {config.platform}, replayed with the {config.estimator} estimator.</p>",
            "<h2>Findings</h2><ul>"
            + "".join(f"<li>{escape(each)}</li>" for each in source.losses + findings(trace, truth))
            + "</ul>",
        ]
        for name, caption, figure in track(charts(trace, samples, truth), "drawing"):
            image = b64encode(png(figure)).decode()
            parts.append(
                f'<h2>{name}</h2><p>{escape(caption)}</p><img alt="{name}" src="data:image/png;base64,{image}">'
            )
        parts += [
            "<h2>Sensors</h2><p>Fast sensors are thinned before they are fused.</p>",
            _sensor_table(trace, live),
            "</body></html>",
        ]
        stream.write("\n".join(parts).encode(errors="replace"))
