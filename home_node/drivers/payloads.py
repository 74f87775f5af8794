"""Values in the messages of other people's devices: a bare number or word, or a place in JSON."""

import json
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

MAX_PAYLOAD_BYTES = 65_536


def _topic(topic: str) -> str:
    if not topic or set(topic) & set("+#") or not topic.isprintable():
        raise ValueError("give one whole topic, without the wildcards + and #")
    return topic


def _keys(path: Any) -> Any:
    return path.removeprefix("$.").split(".") if isinstance(path, str) else path


Topic = Annotated[str, Field(max_length=1000), AfterValidator(_topic)]
# "ENERGY.Power", or ["SML", "1.8.0"] where a key holds a dot.
JsonPath = Annotated[tuple[str, ...], BeforeValidator(_keys)]


def parse(payload: bytes) -> object:
    """Parse a bare number or JSON, with every number as a float.

    Raises ValueError or RecursionError.
    """
    try:
        return float(payload)  # a bare 0012.5 is not JSON
    except ValueError:
        return json.loads(payload, parse_int=float)


def value_at(value: object, path: tuple[str, ...]) -> object:
    """Follow keys and list positions into parsed JSON. The result is None if one is missing."""
    for key in path:
        if isinstance(value, list):
            value = {str(index): item for index, item in enumerate(value)}
        value = value.get(key) if isinstance(value, dict) else None
    return value


def read(payload: bytes, path: tuple[str, ...] = ()) -> object:
    """The value at a path, or None, whatever the bytes. Text that is not JSON is a word."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        return None
    try:
        return value_at(parse(payload), path)
    except (ValueError, RecursionError):
        return None if path else payload.decode(errors="replace").strip()


def as_word(value: object) -> str:
    """One spelling for comparing: `ON` and `on` are alike, and so are `1`, `1.0` and `"1"`."""
    return f"{value:g}" if isinstance(value, float) else str(value).strip().lower()
