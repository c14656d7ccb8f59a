"""The JSON Schemas of a recording's channels, and the two views of the state that Foxglove draws by itself."""

from collections.abc import Sequence
from typing import Any

import msgspec

from fusiond import messages
from fusiond.filter.rotation import in_ros_axes
from fusiond_drivers.samples import SENSORS

Schema = dict[str, Any]

LOCATION, POSE = "/location", "/pose_enu"
DIAGONAL_KNOWN = 2  # a kind of covariance
# Foxglove shows only the keys that a schema names, and no array of arrays.
KEYS = {
    "sensors": list(SENSORS),
    "biases": ["gyro", "accel", "mag", "baro", "mounting"],
    "scales": ["gyro", "accel", "wheel", "vslam"],
    "latencies": ["gnss", "vslam", "wheel", "mag", "horizon"],
}


def _object(numbers: str = "", **others: Schema) -> Schema:
    return {"type": "object", "properties": {name: {"type": "number"} for name in numbers.split()} | others}


def _of_message(kind: type, sources: Sequence[str]) -> Schema:
    """Without references, tuples or objects that name no properties, on which Foxglove's reader fails."""
    document = msgspec.json.schema(kind)

    def plain(node: Schema, name: str = "") -> Schema:
        if "$ref" in node:
            return plain(document["$defs"][node["$ref"].rpartition("/")[2]])
        if "anyOf" in node:
            return plain(next(option for option in node["anyOf"] if option.get("type") != "null"))
        if "enum" in node:
            return {"type": "string"}
        if node["type"] == "array":
            return {"type": "array", "items": plain(node["prefixItems"][0] if "prefixItems" in node else node["items"])}
        if node["type"] != "object":
            return {"type": node["type"]}
        fields: dict[str, Any] = node.get("properties") or dict.fromkeys(
            [*KEYS[name], *sources] if name in KEYS else (), node.get("additionalProperties", {})
        )
        return {"type": "object", "properties": {key: plain(each, key) for key, each in fields.items()}}

    return plain(document)


def of_topic(topic: str, sources: Sequence[str] = ()) -> tuple[str, Schema]:
    """Its name, and the schema."""
    if kind := messages.TOPICS.get(topic[1:]):
        return f"fusiond.{kind.__name__}", _of_message(kind, sources)
    whole: Schema = {"type": "integer"}
    framed: dict[str, Schema] = {"timestamp": _object(sec=whole, nsec=whole), "frame_id": {"type": "string"}}
    if topic == LOCATION:
        covariance = {"type": "array", "items": {"type": "number"}, "minItems": 9, "maxItems": 9}
        fields = framed | {"position_covariance": covariance, "position_covariance_type": whole}
        return "foxglove.LocationFix", _object("latitude longitude altitude", **fields)
    if topic == POSE:
        return "foxglove.PoseInFrame", _object(
            "", pose=_object(position=_object("x y z"), orientation=_object("x y z w")), **framed
        )
    return "fusiond.Raw", _object(data={"type": "string", "contentEncoding": "base64"})


def views(state: messages.State, wall_ns: int) -> dict[str, bytes]:
    """By topic, of what is valid. Their world is east-north-up, and their body forward-left-up."""
    if not (state.valid.position and state.position and state.attitude and state.sigma_position):
        return {}
    (north, east, down), (sigma_north, sigma_east, sigma_down) = state.position, state.sigma_position
    w, x, y, z = in_ros_axes(state.attitude)
    framed = {"timestamp": {"sec": wall_ns // 10**9, "nsec": wall_ns % 10**9}, "frame_id": "map"}
    pose = {"position": {"x": east, "y": north, "z": -down}, "orientation": {"x": x, "y": y, "z": z, "w": w}}
    made: dict[str, dict[str, Any]] = {POSE: {**framed, "pose": pose}}
    if state.valid.global_:
        made[LOCATION] = {
            **framed, "latitude": state.lat, "longitude": state.lon, "altitude": state.alt,
            "position_covariance": [sigma_east**2, 0, 0, 0, sigma_north**2, 0, 0, 0, sigma_down**2],
            "position_covariance_type": DIAGONAL_KNOWN,
        }  # fmt: skip
    return {topic: msgspec.json.encode(message) for topic, message in made.items()}
