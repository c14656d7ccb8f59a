"""Assembles the page. All that comes from a file or a device is escaped, and only the page's own scripts may run."""

import datetime
import json
from base64 import b64encode
from hashlib import sha256
from html import escape
from pathlib import Path

import numpy as np
from plotly.offline import get_plotlyjs

from fusiond import __version__
from fusiond.config import shareable
from fusiond.errors import InputError
from fusiond.files import write_whole
from fusiond.messages import Health
from fusiond.storage.source import Source
from fusiond_tools.dataset import Reference
from fusiond_tools.report.charts import Chart, Charts
from fusiond_tools.report.findings import Finding, Reading, verdict
from fusiond_tools.report.run import Run
from fusiond_tools.settings import as_yaml, changed

HERE = Path(__file__).parent
MARGIN_S = 5.0  # around a finding, when the plots zoom to it


def _sensor_table(run: Run, last: Health, live: Health | None) -> str:
    """The live run's last report, where there is one, also knows the devices and the bytes that were dropped."""
    rows = ["<tr><th>Sensor<th>Samples<th>Fused<th>Refused<th>Dropped<th>Device"]
    for name, sensor in last.sensors.items():
        seen = live.sensors.get(name, sensor) if live else sensor
        if sensor.received or seen.drops:
            used = ("", "") if name == "imu" else run.counts(name)
            cells = (name, sensor.received, *used, max(sensor.drops, seen.drops), seen.device or "")
            rows.append("<tr>" + "".join(f"<td>{escape(str(cell))}" for cell in cells))
    return "<table>" + "\n".join(rows) + "</table>"


def _item(finding: Finding) -> str:
    rank, button = finding.rank.name.lower(), ""
    if span := finding.span:
        button = f'<button data-from="{span[0] - MARGIN_S:.1f}" data-to="{span[1] + MARGIN_S:.1f}">show</button>'
    return f'<li class="{rank}"><b>{rank}</b><span>{escape(finding.text)}</span>{button}</li>'


def _figure(number: int, chart: Chart) -> str:
    height = 60 + 22 * len(chart["rows"]) if "rows" in chart else 480 if chart["kind"] == "map" else 230
    return f'<h3>{escape(chart["title"])}</h3><p>{escape(chart["caption"])}</p><div id="chart{number}" style="height: {height}px"></div>'


def _about(run: Run, kind: object, smooth: bool) -> str:
    config, utc = run.loop.config, run.utc[np.isfinite(run.utc)]
    began = datetime.datetime.fromtimestamp(utc[0] - run.t[-len(utc)] + run.t[0], datetime.UTC) if len(utc) else None
    parts = [
        f"{began:%Y-%m-%d %H:%M} UTC" if began else config.date or "date unknown",
        f"{run.signals.end - run.signals.start:.0f} s", config.platform, kind,
        f"{'smoothed' if smooth else 'replayed'} by fusiond {__version__} with the {config.estimator} estimator",
    ]  # fmt: skip
    return " · ".join(str(part) for part in parts if part)


def write(source: Source, reference: Reference | None, title: str, out: Path, smooth: bool = False) -> None:
    with write_whole(out, source.files) as stream:
        settings = shareable(source.config)
        run = Run(source, smooth)
        if not run.last:
            raise InputError(f"{title} holds no IMU samples")
        if reference:
            reference.rows[:, 0] -= source.zero
        facts = source.facts
        findings = Reading(run, reference).findings([*source.import_losses, *source.losses])
        rank, headline, figures = verdict(run, findings)
        charts = Charts(run, reference).all()
        data = json.dumps({"charts": charts, "seconds": run.signals.end - run.signals.start}).replace("<", r"\u003c")
        scripts = get_plotlyjs(), (HERE / "page.js").read_text()
        hashes = " ".join(f"'sha256-{b64encode(sha256(script.encode()).digest()).decode()}'" for script in scripts)
        parts = [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"""<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; script-src {hashes}">""",
            f"<style>{(HERE / 'page.css').read_text()}</style><title>{escape(title)}</title></head><body>",
            f"<h1>{escape(title)}</h1><p>{escape(_about(run, facts.get('kind'), smooth))}</p>",
            f'<div class="verdict {rank.name.lower()}"><strong>{escape(headline)}</strong><p>{escape(figures)}</p></div>',
            f"<h2>Findings</h2><ol>{''.join(map(_item, findings))}</ol>" * bool(findings),
            '<h2 id="charts">Plots</h2><p>Drag across a time plot to zoom them all, and double-click to go back.</p>',
            *(_figure(number, chart) for number, chart in enumerate(charts)),
            "<h2>Sensors</h2><p>Fast sensors are thinned before they are fused.</p>",
            _sensor_table(run, run.last, source.recording.last_health() if source.recording else None),
            f"<h2>Configuration</h2><p>All else is at its default.</p><pre>{escape(as_yaml(changed(settings)))}</pre>",
            f'<script type="application/json" id="data">{data}</script>',
            *(f"<script>{script}</script>" for script in scripts),
            "</body></html>",
        ]
        stream.write("\n".join(parts).encode(errors="replace"))
