"""The simulated bench: both serial devices and both publishers, played in real time on a thread."""

import datetime
import select
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from math import inf
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import yaml
from msgspec.structs import replace

from fusiond import config as configuration
from fusiond.errors import InputError
from fusiond.files import write_whole
from fusiond.filter.rotation import Array
from fusiond.messages import State
from fusiond.storage import folder
from fusiond_tools import attitudes
from fusiond_tools.dataset import Dataset, metres_between
from fusiond_tools.sim import faults, sensors
from fusiond_tools.sim.facts import scenario_of_folder, settings_for
from fusiond_tools.sim.publishers import TablePublisher, bind
from fusiond_tools.sim.receivers import Mtk3339
from fusiond_tools.sim.scenario import LINK_FAULTS, Fault, Scenario, load_scenario
from fusiond_tools.sim.ublox import Ublox
from fusiond_tools.sim.vn100 import Vn100

LONGEST_NAP_S = 0.02  # how soon a scripted fault or a request to stop is noticed
NOON_S = 12 * 3600
STOP_S = 5.0


class Error(NamedTuple):
    """A state against the truth. None where either is unknown."""

    horizontal: float | None  # m
    vertical: float | None  # m, up
    attitude: float | None  # rad


class Bench:
    def __init__(
        self,
        source: Scenario | str | Path | dict[str, Any],
        directory: Path | None = None,
        endpoints: Mapping[str, str] | None = None,
        ports: bool = True,
    ) -> None:
        """`source` is what `load_scenario` takes, a Scenario, or a folder of tables.

        The ports are links in `directory`, a temporary one by default. So are the sockets, unless `endpoints` names
        others for `vslam`, `wheel`, `sources` and `publish`. Without `ports`, the IMU and the fixes come with the sources.
        """
        self._described: dict[str, Any] = {}  # what a folder says of its named sources
        if isinstance(source, str | Path) and Path(source).is_dir():
            self._described = {
                key: value for key, value in folder.settings(Path(source)).items() if key in ("origin", "sources")
            }
            self.scenario, self._dataset = scenario_of_folder(Path(source)), Dataset.read(Path(source))
        else:
            self.scenario = source if isinstance(source, Scenario) else load_scenario(source)
            self._dataset = sensors.generate(self.scenario)
        scenario, dataset = self.scenario, self._dataset
        self._start, self.end = (float(t) for t in dataset.tables["imu"][[0, -1], 0])
        self._faults: dict[str, list[Fault]] = {
            name: [fault for fault in scenario.faults if fault.sensor == name and fault.kind in LINK_FAULTS]
            for name in ("imu", "gnss", "vslam", "wheel", *dataset.kinds)
        }
        with ExitStack() as stack:
            self.directory = directory or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fusiond-")))
            self.imu_port, self.gnss_port = self.directory / "vn100", self.directory / "gnss"
            if taken := [port for port in (self.imu_port, self.gnss_port) if port.exists() and not port.is_symlink()]:
                raise InputError(f"{taken[0]} is in the way of a simulated port")
            self._endpoints = {
                name: f"ipc://{self.directory.resolve()}/{name}.sock"
                for name in ("vslam", "wheel", "sources", "publish")
            } | dict(endpoints or {})
            self.endpoint = self._endpoints["publish"]
            utc_at_zero = (
                datetime.datetime.combine(scenario.date, datetime.time(), datetime.UTC).timestamp()
                + NOON_S
                - self._start
            )
            self.vn100 = Vn100(self.imu_port, scenario.imu, dataset, self._faults["imu"])
            stack.callback(self.vn100.close)
            self.receiver = (Mtk3339 if scenario.gnss.kind == "mtk" else Ublox)(
                self.gnss_port, scenario.gnss, dataset, self._faults["gnss"], utc_at_zero
            )
            stack.callback(self.receiver.close)
            self._ports, self._publishers = ports, dict[str, TablePublisher]()
            sockets = {}
            for name in ("vslam", "wheel", *dataset.kinds, *(() if ports else ("gnss", "imu"))):
                if name in dataset.tables:
                    if (endpoint := self._endpoint_of(name)) not in sockets:
                        sockets[endpoint] = bind(endpoint)
                        stack.callback(sockets[endpoint].context.destroy)
                    latency = scenario.vslam.latency * (name == "vslam")
                    self._publishers[name] = TablePublisher(
                        name, sockets[endpoint], dataset, latency, self._faults[name]
                    )
            self._resources = stack.pop_all()
        self._zero = inf  # the monotonic time at which the data's is zero
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._play, name="bench", daemon=True)

    def _endpoint_of(self, name: str) -> str:
        return self._endpoints[name if name in ("vslam", "wheel") else "sources"]

    def __enter__(self) -> Self:
        self._zero = time.monotonic() - self._start
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()
        self._resources.close()

    def _play(self) -> None:
        devices = (self.vn100, self.receiver) if self._ports else ()
        while not self._stop.is_set():
            t = self.time()
            due = min(
                t + LONGEST_NAP_S,
                *(each.step(t) for each in devices),
                *(each.step(t) for each in self._publishers.values()),
            )
            select.select([each.fds[0] for each in devices if each.fds], [], [], max(due - self.time(), 0.0))

    def time(self, monotonic: float | None = None) -> float:
        """The time in the data now, or at a monotonic time such as a state's `t`."""
        return (time.monotonic() if monotonic is None else monotonic) - self._zero

    def inject(self, fault: Fault) -> None:
        """Adds a fault while playing. Its `start` and `end` count from now."""
        now = self.time()
        fault = replace(fault, start=now + fault.start, end=now + fault.end)
        if fault.kind in LINK_FAULTS:
            self._faults[fault.sensor].append(fault)
        else:
            faults.apply(self._dataset, fault)

    def truth(self) -> Array | None:
        """Rows of monotonic time, lat, lon, alt, and the attitude's w, x, y, z."""
        truth = self._dataset.tables.get("truth")
        return None if truth is None else np.column_stack((truth[:, 0] + self._zero, truth[:, 1:]))

    def error(self, state: State) -> Error:
        if "truth" not in self._dataset.tables:
            return Error(None, None, None)
        truth, t = self._dataset.tables["truth"], self.time(state.t)
        row = min(max(int(truth[:, 0].searchsorted(t)), 1), len(truth) - 1)
        near = truth[row - 1 : row + 1]
        place = np.array((state.lat, state.lon, state.alt), dtype=float)
        north, east, down = metres_between(place, attitudes.interpolate(t, near[:, 0], near[:, 1:4]))
        angle = attitudes.angle_between(
            state.attitude or (np.nan,) * 4, attitudes.interpolate_attitude(t, near[:, 0], near[:, 4:])
        )
        return Error(*(float(value) if np.isfinite(value) else None for value in (np.hypot(north, east), -down, angle)))

    def config(self, **changes: Any) -> dict[str, Any]:
        """A configuration for this bench. A keyword replaces a key, or adds to a section."""
        settings: dict[str, Any] = deepcopy(settings_for(self.scenario) | self._described)
        if self._ports:
            settings["imu"]["port"], settings["gnss"]["port"] = (
                str(self.imu_port.absolute()),
                str(self.gnss_port.absolute()),
            )
        for name in self._publishers:
            settings.get("sources", {}).get(name, settings.get(name))["endpoint"] = self._endpoint_of(name)
        settings["publish"] = {"endpoint": self.endpoint}
        for key, value in changes.items():
            settings[key] = settings.get(key, {}) | value if isinstance(value, dict) else value
        return settings

    def write_config(self, **changes: Any) -> Path:
        """Writes `config(**changes)` to bench.yaml in the bench's directory."""
        path, settings = self.directory / "bench.yaml", self.config(**changes)
        configuration.parse(settings)
        with write_whole(path) as stream:
            stream.write(yaml.safe_dump(settings, default_flow_style=None).encode())
        return path

    @contextmanager
    def daemon(self, **changes: Any) -> Iterator["subprocess.Popen[bytes]"]:
        """Runs the real `fusiond run` on `config(**changes)`. Its log is fusiond.log in the bench's directory."""
        path = self.write_config(**changes)
        with (self.directory / "fusiond.log").open("ab") as log:
            process = subprocess.Popen([sys.executable, "-m", "fusiond", "run", "--config", path], stderr=log)
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(STOP_S)
            finally:
                process.kill()
