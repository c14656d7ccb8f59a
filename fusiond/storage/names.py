"""The names that a column goes by in other people's files: VectorNav's, ROS's, and those of home-made loggers."""

import re
from collections.abc import Collection, Sequence

# For each of our columns, its other names, with the preferred first. Case, spaces and punctuation do not count.
OTHER_NAMES = {
    "t": "time timestamp stamp seconds secs sec timestartup elapsedtime unixtime datetime utc utctime timeutc "
    "subsecdatetimeoriginal datetimeoriginal",
    "nanoseconds": "nsecs nsec nanosec nanosecs",
    "lat": "latitude", "lon": "longitude lng long", "alt": "altitude", "sats": "satellites numsats", "quality": "fixquality",
    "pressure": "pres fluidpressure", "yaw": "heading", "label": "name filename file image imagename photo sourcefile",
}  # fmt: skip
VECTORS = {  # likewise, before the axis. A VN-100's uncompensated values are free of its own filter's guesses.
    "g": "uncompgyro gyro gyr gyroscope angularvelocity angularrate angvel",
    "a": "uncompaccel accel acc accelerometer acceleration linearacceleration linearaccel linacc",
    "m": "uncompmag mag magnetometer magneticfield magfield",
    "q": "quat quaternion orientation",
}
SPLIT_SECONDS = ("secs", "sec", "seconds")  # ROS's stamps, whose nanoseconds have a column of their own
IMPLIED_UNITS = {"timestartup": "ns", "%time": "ns"}  # VectorNav's, and that of `rostopic echo -p`
_TITLE = re.compile(r"(.*?)\s*(?:[\[(](.*)[\])])?", re.DOTALL)
_TIME_IN_UNIT = re.compile(r"(t|time|timestamp|stamp|unixtime|utc)[ _]?(s|ms|us|ns)")
_OURS = {other: (name, rank) for name, others in OTHER_NAMES.items() for rank, other in enumerate(others.split(), 1)}
_OURS |= {
    other + axis: (letter + axis, rank)
    for letter, others in VECTORS.items()
    for rank, other in enumerate(others.split(), 1)
    for axis in "wxyz"
}


def _key(title: str) -> str:
    """Without a ROS message's path: `imu.angular_velocity.x` is `angularvelocityx`."""
    parts = title.split(".")
    return re.sub(r"[\W_]", "", "".join(parts[-2:] if len(parts[-1]) == 1 else parts[-1:]))


def read_titles(cells: Sequence[str], wanted: Collection[str]) -> tuple[list[str], list[str], list[str]]:
    """Each column's title, its name and its unit. Of two that mean one of `wanted`, the lesser keeps its title as its name."""
    titles, units, claims = list[str](), list[str](), list[tuple[int, int, str]]()
    for place, cell in enumerate(cells):
        title, unit = _TITLE.fullmatch(cell.strip(' \t\xa0"#')[:100]).groups("")  # type: ignore[union-attr]
        title = title.lower()
        key = _key(title)
        if key not in _OURS and (timed := _TIME_IN_UNIT.fullmatch(title)):
            key, unit = timed[1], unit or timed[2]
        own = next((name for name in wanted if _key(name) == key), None)
        name, rank = (own, 0 if title != own else -1) if own else _OURS.get(key, (title, 0))
        titles.append(title)
        units.append(unit or IMPLIED_UNITS.get(title) or IMPLIED_UNITS.get(key, ""))
        claims.append((rank, place, name))
    names = titles[:]
    for _, place, name in sorted(claims):
        if name in wanted and name not in names:
            names[place] = name
    if "t" not in names and "utc" in names:
        names[names.index("utc")] = "t"
    if "t" in names and _key(titles[names.index("t")]) in SPLIT_SECONDS:
        for _, place, name in claims:
            names[place] = name if name == "nanoseconds" else names[place]
    return titles, names, units
