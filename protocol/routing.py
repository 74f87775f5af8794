"""Match topics to subscribers, as a broker does."""

from typing import Generic, TypeVar

Subscriber = TypeVar("Subscriber")


class Router(Generic[Subscriber]):
    """Exact topics cost one look-up however many subscribe; the few wildcards are tried in turn."""

    def __init__(self) -> None:
        self._exact: dict[str, list[Subscriber]] = {}
        self._wild: dict[str, list[Subscriber]] = {}

    def add(self, pattern: str, subscriber: Subscriber) -> None:
        table = self._wild if "+" in pattern or "#" in pattern else self._exact
        table.setdefault(pattern, []).append(subscriber)

    def remove(self, pattern: str, subscriber: Subscriber) -> None:
        (self._wild.get(pattern) or self._exact[pattern]).remove(subscriber)

    def subscribers(self, topic: str) -> list[Subscriber]:
        found = list(self._exact.get(topic, ()))
        for pattern, subscribers in self._wild.items():
            if matches(pattern, topic):
                found += subscribers
        return found


def matches(pattern: str, topic: str) -> bool:
    wanted, levels = pattern.split("/"), topic.split("/")
    if wanted[-1] == "#":
        wanted, levels = wanted[:-1], levels[: len(wanted) - 1]
    return len(wanted) == len(levels) and all(
        want in ("+", level) for want, level in zip(wanted, levels, strict=True)
    )
