"""A configuration as the short YAML that a person would write."""

from typing import Any

import msgspec
import yaml

from fusiond.config import Config, Source

_SOURCE = msgspec.json.decode(msgspec.json.encode(Source("range"))) | {"kind": None}


def _without(settings: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _without(value, defaults.get(key, _SOURCE)) if isinstance(value, dict) else value
        for key, value in settings.items()
        if value != defaults.get(key)
    }


def changed(config: Config) -> dict[str, Any]:
    """The keys that are not at their defaults."""
    return _without(*(msgspec.json.decode(msgspec.json.encode(each)) for each in (config, Config())))


def as_yaml(settings: dict[str, Any]) -> str:
    return yaml.safe_dump(settings, sort_keys=False, default_flow_style=None)
