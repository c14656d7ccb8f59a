"""The JSON Schema of every message, made from the types that encode and decode them."""

import msgspec

from fusiond import messages
from fusiond_drivers import streams

TYPES: dict[str, type] = {**messages.TOPICS, **streams.KINDS, **streams.TOPICS}
DIALECT = {"$schema": "https://json-schema.org/draft/2020-12/schema"}


def as_text(topic: str | None) -> str:
    """With no topic, one document that has each under `$defs`, by its topic or kind."""
    if topic:
        document = DIALECT | msgspec.json.schema(TYPES[topic])
    else:
        references, definitions = msgspec.json.schema_components(TYPES.values())
        document = DIALECT | {"anyOf": references, "$defs": dict(zip(TYPES, references, strict=True)) | definitions}
    return msgspec.json.format(msgspec.json.encode(document)).decode()
