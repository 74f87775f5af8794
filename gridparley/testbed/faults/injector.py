"""A node with its faults around it. It is a node too, so any network and any layout can drive it.

It reads the round off the prices that pass, before they can be lost. What is due in a round
strikes a member as the price arrives, and the utility and the broker just after it has left.
"""

import contextlib
from collections import Counter
from collections.abc import Callable

from gridparley.scenario.faults import BROKER
from gridparley.testbed.faults.lossy_link import LossyLink
from gridparley.testbed.faults.plan import FaultPlan, NodeFaults, Progress
from protocol.messages import Commitment, Price, RejectedError
from protocol.node import Node, Packet, earliest


class FaultInjector(Node):
    """`start` makes the node, at first and after each restart, from what it has stored."""

    def __init__(self, start: Callable[[], Node], fault_plan: FaultPlan) -> None:
        self.lives = [first := start()]
        self.name, self.subscriptions = first.name, first.subscriptions
        self.will, self.claim = first.will, first.claim
        self.counts: Counter[str] = Counter()
        self.on_broker_restart: Callable[[float], object] = lambda down_s: None
        self._start = start
        self._own_faults = fault_plan.by_node.get(self.name) or NodeFaults()
        self._restarts = list(self._own_faults.restarts)
        self._link = LossyLink(self.name, fault_plan, self._own_faults.slow_s, self.counts)
        self._progress = Progress()
        self._negotiation, self._rounds_before = "", 0
        self._is_away, self._is_cut_off = self._own_faults.is_away(self._progress), False
        self._dead_until: float | None = None
        self._retained: dict[str, Packet] = {}  # what the broker would send on a reconnection

    @property
    def wake_at(self) -> float | None:
        if self._dead_until is not None:
            return self._dead_until
        return earliest(self._link.wake_at, self.lives[-1].wake_at)

    def connected(self, now: float) -> list[Packet]:
        if self._is_away:
            return self._last_will()
        return self._sent(self.lives[-1].connected(now), now)

    def disconnected(self, now: float) -> list[Packet]:
        self._link.cut()
        self._retained.clear()
        return self.lives[-1].disconnected(now)

    def receive(self, packet: Packet, now: float) -> list[Packet]:
        packets = []
        if self._own_faults.has_events:
            if packet.topic.endswith("/presence"):
                self._retained[packet.topic] = packet._replace(retain=True)
            self._follow(packet)
            packets = self._strike(now)
        if self._is_reachable:
            self._link.send(packet, now)
        return packets + self._deliver(now)

    def tick(self, now: float) -> list[Packet]:
        packets = []
        if self._dead_until is not None:
            self._dead_until = None
            self.lives.append(self._start())
            packets = self._reconnect(now)
        packets += self._deliver(now)
        due = self.lives[-1].wake_at
        if self._dead_until is None and due is not None and due <= now:
            packets += self._sent(self.lives[-1].tick(now), now)
        return packets

    @property
    def _is_reachable(self) -> bool:
        return not (self._is_away or self._is_cut_off or self._dead_until is not None)

    def _deliver(self, now: float) -> list[Packet]:
        packets = []
        while packet := self._link.arrival(now):
            packets += self._sent(self.lives[-1].receive(packet, now), now)
        return packets

    def _sent(self, packets: list[Packet], now: float) -> list[Packet]:
        if not self._is_reachable:
            return []
        for count, packet in enumerate(packets if self._restarts else (), start=1):
            self._follow(packet)
            last_words = self._strike(now)
            if not self._is_reachable:
                return packets[:count] + last_words
        return packets

    def _follow(self, packet: Packet) -> None:
        if not packet.topic.endswith(("/broadcast", "/inbox")):
            return
        with contextlib.suppress(RejectedError):
            message, progress = packet.read(), self._progress
            progress.is_committing |= isinstance(message, Commitment)
            if isinstance(message, Price):
                if message.negotiation != self._negotiation:
                    self._negotiation, self._rounds_before = message.negotiation, progress.round
                progress.round = max(progress.round, self._rounds_before + message.round)

    def _strike(self, now: float) -> list[Packet]:
        own_faults, progress, was_reachable = self._own_faults, self._progress, self._is_reachable
        is_away, is_cut_off = own_faults.is_away(progress), own_faults.is_cut_off(progress)
        has_left = is_away and not self._is_away
        self.counts["left"] += has_left
        self.counts["joined"] += self._is_away and not is_away
        self.counts["partitioned"] += is_cut_off and not self._is_cut_off
        self._is_away, self._is_cut_off = is_away, is_cut_off
        self._restart_if_due(now)
        if self._is_reachable:
            return [] if was_reachable else self._reconnect(now)
        self._link.cut()
        # A partition or a power cut is silent: the broker has yet to notice, so no will is sent.
        return self._last_will() if has_left else []

    def _restart_if_due(self, now: float) -> None:
        due = [each for each in self._restarts if self._progress.has_reached(each.round)]
        for restart in due:
            self._restarts.remove(restart)
            if restart.node == BROKER:
                self.counts["broker_restarts"] += 1
                self.on_broker_restart(restart.down_s)
            elif self._dead_until is None:
                self.counts["node_restarts"] += 1
                self._dead_until = now + restart.down_s

    def _reconnect(self, now: float) -> list[Packet]:
        if not self._is_reachable:
            return []
        for packet in self._retained.values():
            self._link.send(packet, now)
        return self._sent(self.lives[-1].connected(now), now)

    def _last_will(self) -> list[Packet]:
        will = self.lives[-1].will
        return [will] if will else []
