"""Tell "there are no prices yet" from a fault."""

from typing import Any

from protocol.common.errors import InputError


class NotPublishedError(InputError):
    """A publisher's answer is sound, but holds no prices yet. The text gives its reason."""


def not_published(reason: str) -> NotPublishedError:
    """The error for an answer with no prices, with the publisher's reason if it gave one."""
    return NotPublishedError(f"the prices are not published yet ({reason})")


def is_empty_list(document: Any) -> bool:
    """Whether parsed JSON is an empty list, or an object whose list of entries is empty."""
    if not isinstance(document, dict):
        return bool(document == [])
    # A list of names, such as that of the areas asked for, holds no entries.
    lists = [
        value
        for value in document.values()
        if isinstance(value, list) and not (value and all(isinstance(v, str) for v in value))
    ]
    return bool(lists) and not any(lists) and not document.get("error")
