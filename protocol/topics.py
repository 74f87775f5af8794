"""The topic tree. Each home has a branch of its own, so that a broker's ACL can confine it."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from protocol.common.errors import InputError

ID_PATTERN = r"[A-Za-z0-9_-]{1,64}"
_ID = re.compile(ID_PATTERN)
DEFAULT_PREFIX = "gridparley"
UTILITY = "utility"

Leaf = Literal["plan", "ack", "reading", "presence", "inbox"]
HOME_WRITES: tuple[Leaf, ...] = ("plan", "ack", "reading", "presence")


def check_id(name: str) -> str:
    """Return `name` if it is safe as a topic level, a file name and a certificate name."""
    if not _ID.fullmatch(name):
        raise InputError(f"{name!r} cannot be an id: use 1 to 64 letters, digits, '_' or '-'")
    return name


@dataclass(frozen=True)
class Topics:
    """The topics of one group: the utility or an aggregator, and the members that answer it.

    An aggregator leads the group that bears its id, and is a member, like any home, of another.
    """

    prefix: str = DEFAULT_PREFIX
    group: str = UTILITY

    def __post_init__(self) -> None:
        for level in (*self.prefix.split("/"), self.group):
            check_id(level)

    @cached_property
    def root(self) -> str:
        """The beginning of all the group's topics."""
        return f"{self.prefix}/v1/{self.group}"

    @property
    def broadcast(self) -> str:
        """Announcements and prices, from the leader to all members."""
        return f"{self.root}/broadcast"

    @property
    def demand(self) -> str:
        """The total and the gap after each round, for anyone who watches."""
        return f"{self.root}/demand"

    @property
    def status(self) -> str:
        """The leader's retained presence."""
        return f"{self.root}/status"

    def home(self, home_id: str, leaf: Leaf) -> str:
        """A topic on a member's branch. The member reads `inbox` and writes the others."""
        return f"{self.root}/homes/{home_id}/{leaf}"

    def sender(self, topic: str) -> tuple[str, str] | None:
        """The member and leaf that a topic names, or None if it is on no member's branch."""
        branch, _, leaf = topic.rpartition("/")
        stem, _, home_id = branch.rpartition("/")
        if stem == f"{self.root}/homes" and _ID.fullmatch(home_id):
            return home_id, leaf
        return None
