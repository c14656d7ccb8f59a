"""The JSON Schema of every message, made from the types that encode and decode them."""

from typing import Annotated, Any

import msgspec

from fusiond import messages
from fusiond_drivers import streams


def _tracking_needs(*choices: str) -> msgspec.Meta:
    """A pose that is tracked has all the fields of one of these."""
    lost = {"required": ["tracking"], "properties": {"tracking": {"const": False}}}
    return msgspec.Meta(extra_json_schema={"anyOf": [lost, *({"required": each.split()} for each in choices)]})


TYPES: dict[str, Any] = {
    **messages.TOPICS,
    **streams.KINDS,
    **streams.TOPICS,
    "pose": Annotated[streams.PoseMessage, _tracking_needs("position attitude")],
    "source_pose": Annotated[
        streams.SourcePoseMessage,
        _tracking_needs("position attitude", "x y z qw qx qy qz", "position qw qx qy qz", "x y z attitude"),
    ],
}
DIALECT = {"$schema": "https://json-schema.org/draft/2020-12/schema"}


def as_text(topic: str | None) -> str:
    """With no topic, one document that has each under `$defs`, by its topic or kind."""
    if topic:
        document = DIALECT | msgspec.json.schema(TYPES[topic])
    else:
        references, definitions = msgspec.json.schema_components(TYPES.values())
        document = DIALECT | {"anyOf": references, "$defs": dict(zip(TYPES, references, strict=True)) | definitions}
    return msgspec.json.format(msgspec.json.encode(document)).decode()
