"""Match topics to subscribers, as a broker does."""

import re
from functools import lru_cache
from typing import Generic, TypeVar

Subscriber = TypeVar("Subscriber")


class Router(Generic[Subscriber]):
    """Exact topics cost one look-up however many subscribe; the few wildcards are tried in turn."""

    def __init__(self) -> None:
        self._exact: dict[str, list[Subscriber]] = {}
        self._wild: dict[re.Pattern[str], list[Subscriber]] = {}

    def add(self, pattern: str, subscriber: Subscriber) -> None:
        """Subscribe to a topic, or to a pattern with MQTT's wildcards."""
        self._listed(pattern).append(subscriber)

    def remove(self, pattern: str, subscriber: Subscriber) -> None:
        """End a subscription."""
        self._listed(pattern).remove(subscriber)

    def subscribers(self, topic: str) -> list[Subscriber]:
        """Everyone with a subscription that matches the topic."""
        found = list(self._exact.get(topic, ()))
        for pattern, subscribers in self._wild.items():
            if pattern.fullmatch(topic):
                found += subscribers
        return found

    def _listed(self, pattern: str) -> list[Subscriber]:
        if "+" in pattern or "#" in pattern:
            return self._wild.setdefault(_compiled(pattern), [])
        return self._exact.setdefault(pattern, [])


def matches(pattern: str, topic: str) -> bool:
    """Whether a topic matches a pattern with MQTT's wildcards."""
    return _compiled(pattern).fullmatch(topic) is not None


@lru_cache(maxsize=100_000)
def _compiled(pattern: str) -> re.Pattern[str]:
    levels = re.escape(pattern).replace(r"\+", "[^/]*")
    return re.compile(levels.replace(r"/\#", "(/.*)?").replace(r"\#", ".*"), re.DOTALL)
