import argparse
from collections.abc import Callable
from pathlib import Path

import msgspec
import yaml

from fusiond import config as configuration
from fusiond.cli import add_source
from fusiond.errors import InputError
from fusiond.files import write_whole
from fusiond.storage.source import Source
from fusiond_drivers.samples import SENSOR_OF, ImuSample, MagSample, PoseSample, Sample
from fusiond_tools.calibration import camera, iron, learned
from fusiond_tools.calibration.finding import CannotTell, Finding

SENSORS = ("mag", "vslam", "gnss", "wheel")


def configure(parser: argparse.ArgumentParser) -> None:
    add_source(parser)
    parser.add_argument(
        "--only",
        nargs="+",
        choices=SENSORS,
        metavar="SENSOR",
        help=f"some of {', '.join(SENSORS)} (default: all that were recorded)",
    )
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="also write the whole configuration, with the values in it"
    )
    parser.epilog = "It exits with 1 if it could tell nothing, or not all that --only names."


def _without_defaults(settings: dict[str, object], defaults: dict[str, object]) -> dict[str, object]:
    return {
        key: _without_defaults(value, default) if isinstance(value, dict) and isinstance(default, dict) else value
        for key, value in settings.items()
        if value != (default := defaults[key])
    }


def run(options: argparse.Namespace) -> int:
    source = Source.open(options)
    config, samples = source.config, [item for item in source.items("reading") if isinstance(item, Sample)]
    present = {SENSOR_OF[type(sample)] for sample in samples}
    if "imu" not in present:
        raise InputError(f"{options.path} holds no IMU samples")
    # Vision stays out, since its rotation may be quite wrong.
    blind = [sample for sample in samples if not isinstance(sample, PoseSample)]
    trace = learned.settled_trace(blind, msgspec.structs.replace(config, estimator="robust"))
    imu = [each for each in samples if isinstance(each, ImuSample)]
    methods: dict[str, Callable[[], Finding]] = {
        "mag": lambda: iron.find([each for each in samples if isinstance(each, MagSample)], trace, config),
        "vslam": lambda: camera.find([each for each in samples if isinstance(each, PoseSample)], imu, trace, config),
        "gnss": lambda: learned.latency(trace),
        "wheel": lambda: learned.wheel_scale(trace),
    }
    settings, defaults = (msgspec.json.decode(msgspec.json.encode(each)) for each in (config, configuration.Config()))
    told = []
    for sensor in options.only or SENSORS:
        try:
            if sensor not in present:
                raise CannotTell("it is not in the recording")
            finding = methods[sensor]()
        except CannotTell as refusal:
            print(f"# {sensor}: cannot tell: {refusal}")
            continue
        print(f"{sensor}:  # {finding.note}", *(f"  {key}: {value}" for key, value in finding.values.items()), sep="\n")
        settings[sensor] |= finding.values
        told.append(sensor)
    if options.out and told:
        configuration.parse(settings)
        with write_whole(options.out, source.files) as stream:
            stream.write(
                yaml.safe_dump(_without_defaults(settings, defaults), sort_keys=False, default_flow_style=None).encode()
            )
        print(f"# wrote {options.out}")
    return int(not told or bool(set(options.only or ()) - set(told)))
