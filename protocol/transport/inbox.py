"""The bounded queue between a connection and a node's core."""

import asyncio
import contextlib
from collections import Counter, deque
from enum import Enum

from protocol.node import Packet

# A dropped message is asked for again, so a full queue costs time and nothing else. A packet
# counts as its bytes and an overhead, so that small ones are bounded in number too.
_OVERHEAD_BYTES = 2000
MAX_BYTES = 100_000_000
MAX_BYTES_OF_A_TOPIC = 1_000_000  # so that one sender's flood leaves room for the others


class Change(Enum):
    """A change of the connection, which the core hears of in order with its packets."""

    CONNECTED = 1
    DISCONNECTED = 2


class Inbox:
    """A queue that is bounded in bytes, in all and for each topic."""

    def __init__(self) -> None:
        self.dropped = 0
        self._items: deque[Packet | Change] = deque()
        self._bytes = 0
        self._bytes_by_topic: Counter[str] = Counter()
        self._news = asyncio.Event()

    def wake(self) -> None:
        """End a wait in `take`."""
        self._news.set()

    def put(self, item: Packet | Change) -> None:
        """Add an item. A packet that finds the queue full is dropped and counted."""
        if isinstance(item, Packet):
            if self._bytes >= MAX_BYTES or self._bytes_by_topic[item.topic] >= MAX_BYTES_OF_A_TOPIC:
                self.dropped += 1
                return
            self._count(item, 1)
        self._items.append(item)
        self.wake()

    async def take(self, most: int, timeout_s: float | None) -> list[Packet | Change]:
        """What has come, in order; nothing if the time is up or `wake` was called."""
        if not self._items:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(timeout_s):
                    await self._news.wait()
        self._news.clear()
        batch = [self._items.popleft() for _ in range(min(most, len(self._items)))]
        for item in batch:
            if isinstance(item, Packet):
                self._count(item, -1)
        return batch

    def _count(self, packet: Packet, sign: int) -> None:
        size = sign * (len(packet.payload) + len(packet.topic) + _OVERHEAD_BYTES)
        self._bytes += size
        self._bytes_by_topic[packet.topic] += size
        if not self._bytes_by_topic[packet.topic]:
            del self._bytes_by_topic[packet.topic]
