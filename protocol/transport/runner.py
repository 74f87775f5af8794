"""Run a node's core on the real clock: take what has come, tick when it is due, and send."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import Executor

from protocol.node import Node, Packet
from protocol.transport.inbox import Change, Inbox

MAX_BATCH = 500


class Runner:
    """Drives one node that has no broker. `Link` adds the broker.

    The core runs on `executor`, one call at a time, so that a solver never holds up the event
    loop. All methods are for the event loop's thread.

    Attributes:
        bypass: Is offered each packet that the node sends, and returns True to take it. This and
            `put` join the node to devices that are not on its broker.
        peers: Runners whose nodes share state with this one, so that a step here may bring their
            next tick forward.
    """

    def __init__(
        self, node: Node, executor: Executor, *, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self.node = node
        self.bypass: Callable[[Packet], bool] | None = None
        self.peers: list[Runner] = []
        self._due: float | None = None  # the tick that it is waiting for
        self._executor = executor
        self._clock = clock
        self._inbox = Inbox()

    @property
    def dropped(self) -> int:
        """The number of packets that found the queue full."""
        return self._inbox.dropped

    @property
    def problem(self) -> str | None:
        """What is wrong with the connection, if anything is."""
        return None

    async def run(self) -> None:
        """Return when the node has finished."""
        self._inbox.put(Change.CONNECTED)
        while not self.node.finished:
            await self._step()

    def put(self, packet: Packet) -> None:
        """Give the node a packet."""
        self._inbox.put(packet)

    def wake(self) -> None:
        """Look at the node again, as its `wake_at` may have been changed from outside."""
        due = self.node.wake_at
        if self.node.finished or (due is not None and (self._due is None or due < self._due)):
            self._inbox.wake()

    async def _step(self) -> None:
        due = self._due = self.node.wake_at
        batch = await self._inbox.take(MAX_BATCH, None if due is None else due - self._clock())
        loop = asyncio.get_running_loop()
        packets = await loop.run_in_executor(self._executor, self._drive, batch)
        for peer in self.peers:
            peer.wake()
        if self.bypass is not None:
            packets = [packet for packet in packets if not self.bypass(packet)]
        await self._publish(packets)

    def _drive(self, batch: list[Packet | Change]) -> list[Packet]:
        node, packets = self.node, []
        for item in batch:
            if isinstance(item, Packet):
                packets += node.receive(item, self._clock())
            elif item is Change.CONNECTED:
                packets += node.connected(self._clock())
            elif item is Change.DISCONNECTED:
                packets += node.disconnected(self._clock())
        if node.wake_at is not None and node.wake_at <= self._clock():
            packets += node.tick(self._clock())
        return packets

    async def _publish(self, packets: list[Packet]) -> None:
        """With no broker, nobody is there to hear them."""
