"""A broker and its links in memory, on virtual time: fast, and the same on every run."""

import heapq
import itertools
from collections import deque
from collections.abc import Callable
from functools import partial

from protocol.node import Node, Packet
from protocol.transport.routing import Router, matches


class MemoryNetwork:
    """Delivery takes no time and keeps its order. Time passes only when nothing is under way."""

    def __init__(self) -> None:
        self.now = 0.0
        self._router: Router[Node] = Router()
        self._online: set[Node] = set()
        self._retained: dict[str, Packet] = {}
        self._deliveries: deque[tuple[Node, Packet]] = deque()
        self._timers: list[tuple[float, int, Callable[[], None]]] = []
        self._alarms: dict[Node, float | None] = {}
        self._order = itertools.count()

    def connect(self, node: Node) -> None:
        """Subscribe a node, give it the retained packets, and tell it that it is connected."""
        self._online.add(node)
        self._alarms.setdefault(node, None)
        for pattern in node.subscriptions:
            self._router.add(pattern, node)
            self._deliveries.extend((node, packet) for packet in self._retained_for(pattern))
        self._after(node, node.connected(self.now))

    def disconnect(self, node: Node) -> None:
        """Cut a node's connection. The node lives on, and its ticks with it."""
        if node in self._online:
            self._online.remove(node)
            for pattern in node.subscriptions:
                self._router.remove(pattern, node)
            if node.will is not None:
                self.publish(node.will)
            self._after(node, node.disconnected(self.now))

    def remove(self, node: Node) -> None:
        """End a node, as when its process is killed."""
        self.disconnect(node)
        self._alarms.pop(node, None)

    def restart_broker(self, down_s: float) -> None:
        """As when it is killed: no will is sent, and what it held or carried is lost."""
        nodes = [node for node in self._alarms if node in self._online]
        for node in nodes:
            self.disconnect(node)
        self._deliveries.clear()
        self._retained.clear()
        for node in nodes:
            self.call_at(self.now + down_s, partial(self.connect, node))

    def publish(self, packet: Packet) -> None:
        """Queue a packet for every subscriber of its topic."""
        if packet.retain:
            self._retained[packet.topic] = packet
            packet = packet._replace(retain=False)
        self._deliveries.extend((node, packet) for node in self._router.subscribers(packet.topic))

    def call_at(self, time: float, action: Callable[[], None]) -> None:
        """Call `action` when the virtual time reaches `time`, in seconds."""
        heapq.heappush(self._timers, (time, next(self._order), action))

    def run(self, until: Callable[[], bool] = lambda: False) -> None:
        """Deliver and tick until the condition holds or nothing is left to happen."""
        while not until():
            if self._deliveries:
                node, packet = self._deliveries.popleft()
                if node in self._online:
                    self._after(node, node.receive(packet, self.now))
            elif self._timers:
                time, _, action = heapq.heappop(self._timers)
                self.now = max(self.now, time)
                action()
            else:
                return

    def run_to(self, time: float) -> None:
        """Deliver and tick all that is due before this time, and then let it be that time."""
        timers = self._timers
        self.run(until=lambda: not self._deliveries and (not timers or timers[0][0] >= time))
        self.now = max(self.now, time)

    def _retained_for(self, pattern: str) -> list[Packet]:
        if "+" in pattern or "#" in pattern:
            return [packet for topic, packet in self._retained.items() if matches(pattern, topic)]
        return [self._retained[pattern]] if pattern in self._retained else []

    def _after(self, node: Node, packets: list[Packet]) -> None:
        if node in self._online:
            for packet in packets:
                self.publish(packet)
        due, alarm = node.wake_at, self._alarms[node]
        if due is not None and (alarm is None or due < alarm):
            self._alarms[node] = due
            self.call_at(due, lambda: self._wake(node, due))

    def _wake(self, node: Node, alarm: float) -> None:
        if self._alarms.get(node) == alarm:
            self._alarms[node] = None
            due = node.wake_at
            self._after(node, node.tick(self.now) if due is not None and due <= self.now else [])
