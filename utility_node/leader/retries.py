"""A leader's request that is out, a price or the commitments: who owes an answer, and till when."""

from collections.abc import Iterable

_RETRY_GROWTH = 1.25
# Each gets two messages, and Mosquitto by default queues 1,000. More would also bury a busy shard.
_MOST_ASKED_AT_ONCE = 250


class PendingReplies:
    """Those `missing` are asked again. Of them, only the `awaited` can hold up the end for long."""

    def __init__(self, now: float, seconds: float, retry_s: float, missing: Iterable[str]) -> None:
        self.deadline = now + seconds
        self.missing = set(missing)
        self.awaited = set(self.missing)
        self.answered_homes = 0
        self.quorum_homes = 0.0
        self.homes_expected = 0
        self._retry_s = self._quiet_s = retry_s
        self._retry_at = now + retry_s
        self._has_retried = self._has_expired = False
        self._in_line: list[str] = []  # those whose turn to be asked again is yet to come
        self._answers_before_next_turn = 0

    @property
    def wake_at(self) -> float:
        """When to ask again, or to give up."""
        return min(self.deadline, self._retry_at)

    @property
    def is_over(self) -> bool:
        """Whether enough answers have come, or the deadline has passed."""
        # Members that are not awaited, or not yet heard of, get one quiet spell to speak up in.
        all_in = not self.missing and self.answered_homes >= self.homes_expected
        enough = not self.awaited and self.answered_homes >= self.quorum_homes
        return self._has_expired or (enough and (all_in or self._has_retried))

    def expect(self, name: str, *, is_awaited: bool) -> None:
        """Note that a member owes an answer."""
        self.missing.add(name)
        if is_awaited:
            self.awaited.add(name)

    def release(self, name: str) -> None:
        """Stop expecting an answer from a member."""
        self.missing.discard(name)
        self.awaited.discard(name)

    def heard(self, name: str, now: float) -> None:
        """Note a member's answer. While answers keep coming, no one is asked again."""
        if name in self.missing:
            self._quiet_s = self._retry_s
            self._answers_before_next_turn -= 1
            is_next_turn = self._in_line and self._answers_before_next_turn <= 0
            self._retry_at = now if is_next_turn else now + self._quiet_s
        self.release(name)

    def to_ask_again(self, now: float) -> list[str]:
        """Call it at `wake_at`. The pauses grow for as long as no answer comes."""
        if now < self.wake_at:
            return []
        self._has_retried, self._has_expired = True, now >= self.deadline
        self._quiet_s *= _RETRY_GROWTH
        self._retry_at = now + self._quiet_s
        if self._has_expired:
            return []
        line = [name for name in self._in_line if name in self.missing] or sorted(self.missing)
        self._in_line = line[_MOST_ASKED_AT_ONCE:]
        self._answers_before_next_turn = _MOST_ASKED_AT_ONCE // 2
        return line[:_MOST_ASKED_AT_ONCE]
