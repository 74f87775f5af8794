"""Keep a second leader off a group's topics. A link does this for any node that has a `claim`.

The rules:
- A connected leader repeats its retained status every second.
- Before each connection it reads the status as a watcher, which displaces no one. If that names
  another process as online, it listens: a repeat proves a second leader, and silence a leftover.
- Of two leaders that are connected all the same, the one with the higher instance id gives way.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator

from protocol.common.errors import InputError
from protocol.messages import Presence, RejectedError, decode
from protocol.node import Claim, Packet

HEARTBEAT_S = 1.0
_RETAINED_WITHIN_S = 0.25
_SILENCE_S = 3.5 * HEARTBEAT_S


class SecondLeaderError(InputError):
    """Another utility or aggregator already leads the group."""

    def __init__(self, claim: Claim) -> None:
        super().__init__(
            f"{claim.online.topic}: a second utility or aggregator is refused, as another is "
            "running on these topics; stop that one first, or give this one a prefix of its own"
        )


async def look_for_second_leader(claim: Claim, statuses: AsyncIterator[Packet]) -> None:
    """Return if the group is free to lead, and raise SecondLeaderError if not."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(_RETAINED_WITHIN_S) as patience:
            async for status in statuses:
                if _other_leader(claim, status) is None:
                    return
                if not status.retain:
                    raise SecondLeaderError(claim)
                patience.reschedule(asyncio.get_running_loop().time() + _SILENCE_S)


def give_way_if_due(claim: Claim, status: Packet) -> None:
    """Raise SecondLeaderError if a status heard while leading is from a leader with priority."""
    other = None if status.retain else _other_leader(claim, status)
    if other is not None and other < claim.instance:
        raise SecondLeaderError(claim)


def _other_leader(claim: Claim, status: Packet) -> str | None:
    with contextlib.suppress(RejectedError):
        match decode(status.payload):
            case Presence(online=True, instance=instance) if instance != claim.instance:
                return instance
    return None
