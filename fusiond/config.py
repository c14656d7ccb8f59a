"""The typed configuration. docs/configuration.md describes each key."""

import datetime
import math
import os
import re
from itertools import chain
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

import msgspec
import yaml
from msgspec import Meta, Struct

from fusiond.errors import InputError
from fusiond.files import read_text
from fusiond.filter.rotation import from_euler
from fusiond.messages import DEFAULT_ENDPOINT
from fusiond.text import nearest, quoted
from fusiond_drivers.gnss.address import Address
from fusiond_drivers.gnss.caster import Caster, without_password
from fusiond_drivers.samples import Quaternion, Triple
from fusiond_drivers.vectornav import commands

LONGEST_LATENCY_S = 1.2  # receivers reach 0.7 s; beyond this the output would be mostly prediction
LONGEST_LEVER_ARM_M = 30.0  # a longer one was typed in centimetres or millimetres
SHORTEST_BASELINE_M = 0.1  # two antennas do not fit closer
LARGEST_SEPARATION_M = 120.0  # the geoid lies within 107 m of the ellipsoid
MOST_VALUES = 100_000  # in one YAML file
QUATERNION_NORM_TOLERANCE = 0.02  # lets [0.71, 0, 0, 0.71] pass
SOURCE_NAME = r"[A-Za-z][A-Za-z0-9_-]{0,31}"
TAKEN_NAMES = [
    "imu",
    "mag",
    "baro",
    "gnss",
    "heading",
    "vslam",
    "wheel",
    "fix",
    "pose",
    "state",
    "health",
    "event",
    "truth",
    "reference",
    "gps",
    "magnetometer",
    "barometer",
    "gnss_velocity",
    "gnss_height",
    "gnss_climb",
    "nonholonomic",
    "drag",
    "sideslip",
    "gyro",
    "accel",
    "mounting",
    "horizon",
    "output",
    "inertial",
    "attitude",
    "initialising",
    "behind",
    "no_imu",
]

Platform = Literal["rover", "uav", "handheld"]
EstimatorName = Literal["robust", "mjls", "hdff", "ekf26"]
Kind = Literal["range", "position", "velocity", "airspeed", "pose"]
S = TypeVar("S", bound=Struct)
Positive = Annotated[float, Meta(gt=0)]
Degrees = Annotated[float, Meta(ge=-360, le=360)]


class Section(Struct, frozen=True, forbid_unknown_fields=True):
    pass


class Angles(Section, frozen=True):
    """A rotation as people think of it, in degrees. From the body's axes, the sensor has yawed, then pitched, then rolled."""

    roll: Degrees = 0.0
    pitch: Degrees = 0.0
    yaw: Degrees = 0.0


class Imu(Section, frozen=True):
    port: str | None = None
    baud: int = 115200
    rate: Annotated[int, Meta(gt=0)] = 100
    rotation: Quaternion = (1.0, 0.0, 0.0, 0.0)
    configure: bool = True
    accel_range: Positive = 156.9  # m/s^2: a VN-100's 16 g
    gyro_range: Positive = 34.9  # rad/s: a VN-100's 2000 deg/s
    endpoint: str | None = None


class Mag(Section, frozen=True):
    enabled: bool = True
    hard_iron: Triple = (0.0, 0.0, 0.0)
    soft_iron: tuple[Triple, Triple, Triple] = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))


class Baro(Section, frozen=True):
    enabled: bool = True


class Gnss(Section, frozen=True):
    port: str | None = None
    baud: Annotated[int, Meta(ge=4800, le=921600)] = 115200
    rate: Annotated[int, Meta(ge=1, le=25)] = 10
    latency: Annotated[float, Meta(ge=0, le=LONGEST_LATENCY_S)] = 0.1
    lever_arm: Triple = (0.0, 0.0, 0.0)
    configure: bool = True
    baseline: Triple | None = None
    corrections: str | None = None
    password_file: str | None = None
    endpoint: str | None = None
    send_position: bool | None = None  # by default, if the caster's source table asks for it
    geoid_separation: Annotated[float, Meta(ge=-LARGEST_SEPARATION_M, le=LARGEST_SEPARATION_M)] | None = None


class Vslam(Section, frozen=True):
    endpoint: str | None = None
    lever_arm: Triple = (0.0, 0.0, 0.0)
    rotation: Quaternion = (0.5, 0.5, 0.5, 0.5)
    latency: Annotated[float, Meta(ge=-LONGEST_LATENCY_S, le=LONGEST_LATENCY_S)] = 0.0
    metric: bool = False


class Wheel(Section, frozen=True):
    endpoint: str | None = None
    lever_arm: Triple = (0.0, 0.0, 0.0)
    scale: float = 1.0


class Source(Section, frozen=True):
    kind: Kind
    endpoint: str | None = None
    enabled: bool = True
    lever_arm: Triple = (0.0, 0.0, 0.0)
    rotation: Quaternion | None = None  # by default none, and for poses, that of a camera which looks ahead
    latency: Annotated[float, Meta(ge=-LONGEST_LATENCY_S, le=LONGEST_LATENCY_S)] = 0.0
    metric: bool = False


class Output(Section, frozen=True):
    """The point and the axes at which the state is given."""

    lever_arm: Triple = (0.0, 0.0, 0.0)
    rotation: Quaternion = (1.0, 0.0, 0.0, 0.0)


class Publish(Section, frozen=True):
    endpoint: str = DEFAULT_ENDPOINT
    secret_key_file: str | None = None
    allowed_keys: tuple[str, ...] = ()
    covariance: bool = False


class Record(Section, frozen=True):
    directory: str | None = None
    file_megabytes: Positive = 100.0
    total_megabytes: Positive = 2000.0


class Limits(Section, frozen=True):
    """The largest protection levels that are still valid."""

    horizontal: Positive = 50.0  # m
    vertical: Positive = 50.0  # m
    heading: Annotated[float, Meta(gt=0, lt=math.pi)] = 1.5  # rad: under a right angle, a controller still closes in


class Mjls(Section, frozen=True):
    """The paper's own values."""

    alpha: Annotated[float, Meta(gt=0, lt=1)] = 0.75
    ready_after: Annotated[int, Meta(ge=1)] = 9
    accel_threshold: Positive = 0.05
    mag_threshold: Positive = 0.05
    position_threshold: Positive = 12.0


class Config(Section, frozen=True):
    platform: Platform = "rover"
    estimator: EstimatorName = "robust"
    date: datetime.date | None = None
    nonholonomic: bool = True
    gate: Annotated[float, Meta(ge=0.9, lt=1)] = 0.999
    calibration_file: str | None = None
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    limits: Limits = Limits()
    imu: Imu = Imu()
    mag: Mag = Mag()
    baro: Baro = Baro()
    gnss: Gnss = Gnss()
    vslam: Vslam = Vslam()
    wheel: Wheel = Wheel()
    publish: Publish = Publish()
    record: Record = Record()
    mjls: Mjls = Mjls()
    name: Annotated[str, Meta(max_length=64)] | None = None
    origin: Triple | None = None
    sources: dict[str, Source] = msgspec.field(default_factory=dict)
    output: Output = Output()

    def kinds(self) -> dict[str, Kind]:
        return {name: source.kind for name, source in self.sources.items()}

    def section(self, name: str) -> Any:
        """Of a sensor, by its name in `health`."""
        return self.sources.get(name) or getattr(self, name, None)

    def key_of(self, name: str) -> str:
        return f"sources.{name}" if name in self.sources else name

    def camera(self, name: str) -> Vslam:
        if not (source := self.sources.get(name)):
            return self.vslam
        turn = source.rotation or Vslam().rotation
        return Vslam(source.endpoint, source.lever_arm, turn, source.latency, source.metric)

    def endpoints(self) -> dict[str, str]:
        """Of the inputs over ZeroMQ, by sensor."""
        sections = {name: self.section(name) for name in ("imu", "gnss", "vslam", "wheel", *self.sources)}
        return {name: section.endpoint for name, section in sections.items() if section.endpoint}


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, of which PyYAML would silently keep the last, and aliases that multiply."""

    def construct_document(self, node: yaml.Node) -> Any:
        waiting = [node]
        for _ in range(MOST_VALUES):
            if not waiting:
                return super().construct_document(node)
            if isinstance(each := waiting.pop(), yaml.CollectionNode):
                waiting += chain.from_iterable(each.value) if isinstance(each, yaml.MappingNode) else each.value
            if len(waiting) > MOST_VALUES:
                break
        raise yaml.MarkedYAMLError(problem=f"its aliases expand to over {MOST_VALUES:,} values")

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                name = key.value if re.fullmatch(r"[a-z_]+", str(key.value)) and node.flow_style is False else "a key"
                raise yaml.MarkedYAMLError(problem=f"{name} is given twice", problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


def read_yaml(path: Path) -> Any:
    try:
        return yaml.load(read_text(path), _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        # What it quotes of the file may be part of a password. A token's name or one mark is not.
        problem = re.sub(r"""('<[\w ]+>'|'[^\w]')|['"].*""", lambda found: found[1] or "there", error.problem or "")
        raise InputError(f"{path}{line}: {problem}") from None
    except (yaml.YAMLError, ValueError, KeyError, AttributeError, RecursionError) as error:
        cause = re.split("""['"]""", getattr(error, "reason", None) or str(error))[0].strip(": ")
        raise InputError(f"{path}: not valid YAML: {cause}") from None


def load(path: Path | None) -> Config:
    if path is None:
        return Config()
    document = read_yaml(path)
    try:
        return parse(document)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def parse(document: Any) -> Config:
    config = convert(document, Config)
    _check_sources(config)
    _check_geometry(config)
    _check_links(config)
    _check_corrections(config.gnss)
    return config


def convert(document: Any, kind: type[S], prefix: str = "") -> S:
    """Plain YAML data as a Struct, or an error that names the key at fault."""
    try:
        return msgspec.convert(_checked(document, kind, prefix), kind, strict=False)
    except msgspec.ValidationError as error:
        cause, _, key = str(error).partition(" - at `$.")
        raise InputError(
            f"{prefix}{key.rstrip('`')}: {cause}" if key else f"{prefix.rstrip('.')}: {cause}" if prefix else cause
        ) from error


def _choices(word: object, names: list[str], prefix: str = "") -> str:
    near = nearest(word, names)
    return f"did you mean {prefix}{near}?" if near else f"there are {', '.join(names)}"


def _unknown(key: object, document: dict[Any, Any], names: list[str], prefix: str) -> InputError:
    """An unquoted URL is split at its commas into keys, so beside one, only a key that is nearly right is repeated."""
    beside_url = any("://" in str(each) for pair in document.items() for each in pair if not isinstance(each, dict))
    if re.fullmatch(r"[\w .-]{1,60}", str(key)) and (nearest(key, names) or not beside_url):
        return InputError(f"unknown key {prefix}{key}; {_choices(key, names, prefix)}")
    quotes = ". A URL needs quotes if it has a comma or a space" * beside_url
    return InputError(f"{prefix.rstrip('.') or 'the file'} has an unknown key; there are {', '.join(names)}{quotes}")


def _name(name: object, key: str) -> str:
    """A source's name is also a topic, a table and a key of `health`."""
    if not (isinstance(name, str) and re.fullmatch(SOURCE_NAME, name)):
        raise InputError(f"{key}: a name is a letter, and then up to 31 letters, digits, _ or -")
    if name.lower() in TAKEN_NAMES or name.endswith("_attitude"):
        raise InputError(f"{key}.{name}: fusiond uses that name itself; choose another")
    return name


def _checked(document: Any, kind: type[Struct], prefix: str) -> dict[str, Any]:
    if document is None:
        return {}
    if not isinstance(document, dict):
        raise InputError(
            f"{prefix.rstrip('.') or 'the file'} must hold `key: value` pairs, not a single value or a list"
        )
    fields = {field.name: field.type for field in msgspec.structs.fields(kind)}
    checked = {}
    for key, value in document.items():
        if key not in fields:
            raise _unknown(key, document, list(fields), prefix)
        expected = fields[key]
        if isinstance(expected, type) and issubclass(expected, Struct):
            value = _checked(value, expected, f"{prefix}{key}.")
        elif get_origin(expected) is dict and isinstance(value, dict | None):
            inner = get_args(expected)[1]
            value = {
                name: convert(each, inner, f"{prefix}{key}.{_name(name, prefix + key)}.")
                for name, each in (value or {}).items()
            }
        elif expected in (Quaternion, Quaternion | None) and isinstance(value, dict):
            angles = convert(value, Angles, f"{prefix}{key}.")
            value = from_euler(*map(math.radians, (angles.roll, angles.pitch, angles.yaw)))
        elif get_origin(expected) is Literal and value not in (choices := list(get_args(expected))):
            raise InputError(f"{prefix}{key}: {quoted(value)} is not one of its choices; {_choices(value, choices)}")
        elif key != "corrections" and isinstance(value, str) and re.match(r"(?i)\s*ntrips?://", value):
            raise InputError(f"{prefix}{key}: a caster's URL belongs under gnss.corrections")
        elif isinstance(value, str) and re.fullmatch(r"-?\d+,\d+", value):
            raise InputError(f"{prefix}{key}: write {value} with a decimal point and no thousands separator")
        elif isinstance(value, str) and "\ufffd" in value:
            raise InputError(f"{prefix}{key}: the value is not UTF-8; save the file as UTF-8")
        elif isinstance(value, str) and "\0" in value:
            raise InputError(f"{prefix}{key}: the value holds a NUL character")
        elif isinstance(value, str) and (path := re.fullmatch("(ipc://)?(~.*)", value)):
            value = (path[1] or "") + os.path.expanduser(path[2])
        checked[key] = value
    return checked


def _check_sources(config: Config) -> None:
    if len({name.lower() for name in config.sources}) < len(config.sources):
        raise InputError("sources: two names differ only in case, and so would their tables")
    for name, source in config.sources.items():
        if source.metric and source.kind != "pose":
            raise InputError(f"sources.{name}.metric: it is for poses; a {source.kind} is always in SI units")
        if source.rotation and source.kind in ("range", "position"):
            raise InputError(f"sources.{name}.rotation: a {source.kind} is in the site frame, and has no axes to turn")
    lat, lon, alt = config.origin or (0.0, 0.0, 0.0)
    if not (abs(lat) < 90 and abs(lon) <= 180 and abs(alt) < 1e5):
        raise InputError("origin: must be [latitude, longitude, altitude], in degrees and metres above sea level")


def _check_geometry(config: Config) -> None:
    for name in ("imu", "vslam", "output", *config.sources):
        key, rotation = config.key_of(name), config.section(name).rotation
        if rotation and not abs(math.hypot(*rotation) - 1) < QUATERNION_NORM_TOLERANCE:
            raise InputError(
                f"{key}.rotation: must be a unit quaternion w, x, y, z (its norm is {math.hypot(*rotation):.3g}), "
                "or degrees as in {roll: 180, yaw: 90}"
            )
    for name in ("gnss", "vslam", "wheel", "output", *config.sources):
        if not math.hypot(*config.section(name).lever_arm) < LONGEST_LEVER_ARM_M:
            raise InputError(
                f"{config.key_of(name)}.lever_arm: must be in metres, and under {LONGEST_LEVER_ARM_M:g} m long"
            )
    if config.gnss.baseline and not SHORTEST_BASELINE_M < math.hypot(*config.gnss.baseline) < LONGEST_LEVER_ARM_M:
        raise InputError(
            f"gnss.baseline: must be in metres, and {SHORTEST_BASELINE_M:g} to {LONGEST_LEVER_ARM_M:g} m long"
        )
    if not 0 < abs(config.wheel.scale) < math.inf:
        raise InputError("wheel.scale: must be the reported speed over the true one, and so not zero")
    if not math.hypot(*config.mag.hard_iron) < 5:
        raise InputError("mag.hard_iron: must be in gauss (1 gauss is 100 microtesla)")
    if not all(0.1 < math.hypot(*row) < 10 for row in config.mag.soft_iron):
        raise InputError("mag.soft_iron: must be a 3 by 3 matrix near the identity")


def _check_links(config: Config) -> None:
    imu, publish = config.imu, config.publish
    if imu.configure and not imu.endpoint and (problem := commands.refusal(imu.rate, imu.baud)):
        raise InputError(problem)
    if imu.port is not None and imu.port == config.gnss.port:
        raise InputError(f"gnss.port: {quoted(imu.port)} is also imu.port")
    for name in ("imu", "gnss"):
        if config.section(name).port and config.section(name).endpoint:
            raise InputError(f"{name}.endpoint: it stands in place of {name}.port; set only one")
    if config.gnss.port and "://" in config.gnss.port and not Address.parse(config.gnss.port):
        raise InputError("gnss.port: a receiver on the network is tcp://HOST:PORT or gpsd://HOST:PORT")
    for name, endpoint in (config.endpoints() | {"publish": publish.endpoint}).items():
        match = re.fullmatch(r"tcp://\S+:(\d{1,5})|ipc://.+", endpoint)
        if not match or int(match[1] or 0) > 65535:
            raise InputError(f"{config.key_of(name)}.endpoint: {quoted(endpoint)} is not tcp://HOST:PORT or ipc://PATH")
    if bool(publish.secret_key_file) != bool(publish.allowed_keys):
        raise InputError("publish.secret_key_file and publish.allowed_keys go together; set both or neither")
    for key in publish.allowed_keys:
        if not re.fullmatch(r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}", key):
            raise InputError(f"publish.allowed_keys: {quoted(key)} is not a 40-character CURVE public key")
    if config.record.total_megabytes < 2 * config.record.file_megabytes:
        raise InputError("record.total_megabytes: must be at least twice record.file_megabytes")


def _check_corrections(gnss: Gnss) -> None:
    try:
        caster = Caster.parse(gnss.corrections) if gnss.corrections else None
    except ValueError as error:
        raise InputError(f"gnss.corrections: {error}") from error
    if caster and (gnss.endpoint or (gnss.port or "").startswith("gpsd://")):
        raise InputError("gnss.corrections: they reach a receiver only through a serial port or tcp://HOST:PORT")
    if gnss.password_file and not (caster and caster.user and not caster.password):
        raise InputError("gnss.password_file: it goes with gnss.corrections as ntrip://USER@HOST:PORT/MOUNT")


def shareable(config: Config) -> Config:
    """Without its password, for a recording or a report."""
    corrections = config.gnss.corrections and without_password(config.gnss.corrections)
    return msgspec.structs.replace(config, gnss=msgspec.structs.replace(config.gnss, corrections=corrections))
