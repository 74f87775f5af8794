"""A node with its faults around it. It is a node too, so any network and any layout can drive it.

It reads the round off the prices that pass, before they can be lost. What is due in a round
strikes a member as the price arrives, and the utility and the broker just after it has left.
In a live run, outages come by the clock, and the rounds count anew each day.
"""

import contextlib
from collections import Counter, deque
from collections.abc import Callable
from typing import TypeVar

from gridparley.scenario.faults import BROKER
from gridparley.testbed.faults.lossy_link import LossyLink
from gridparley.testbed.faults.plan import FaultPlan, NodeFaults, RunStage
from protocol.messages import Commitment, Price, RejectedError
from protocol.node import Node, Packet, earliest


class FaultInjector(Node):
    """`start` makes the node, at first and after each restart, from what it has stored."""

    def __init__(self, start: Callable[[], Node], fault_plan: FaultPlan) -> None:
        self.instances = [first := start()]
        self.name, self.subscriptions = first.name, first.subscriptions
        self.will, self.claim = first.will, first.claim
        self.counts: Counter[str] = Counter()
        self.on_broker_restart: Callable[[float], object] = lambda down_s: None
        self._start = start
        self._own_faults = fault_plan.by_node.get(self.name) or NodeFaults()
        self._restarts = list(self._own_faults.restarts)
        self._link = LossyLink(self.name, fault_plan, self._own_faults.slow_s, self.counts)
        self._progress = RunStage()
        self._negotiation, self._rounds_before = "", 0
        self._is_away, self._is_cut_off = self._own_faults.is_away(self._progress), False
        self._dead_until: float | None = None
        self._retained: dict[str, Packet] = {}  # what the broker would send on a reconnection
        own_times_s = [at_s for outage in self._own_faults.outages for at_s in outage[:2]]
        days_s = fault_plan.day_starts_s if self._own_faults.has_events else ()
        self._day_starts_s, self._times_s = deque(days_s), deque(sorted([*own_times_s, *days_s]))
        self._outages_to_come = deque(sorted(self._own_faults.outages))
        self._unlinked_until = 0.0
        self._is_unlinked = False

    @property
    def wake_at(self) -> float | None:
        """When the node restarts, a delayed packet arrives or the node's own tick is due."""
        timed = self._times_s[0] if self._times_s else None
        if self._dead_until is not None:
            return earliest(timed, self._dead_until)
        return earliest(timed, self._link.wake_at, self.instances[-1].wake_at)

    def connected(self, now: float) -> list[Packet]:
        """Connect the node, unless it has yet to join."""
        if self._is_away:
            return self._last_will()
        if self._dead_until is not None or self._is_unlinked:
            return []
        return self._sent(self.instances[-1].connected(now), now)

    def disconnected(self, now: float) -> list[Packet]:
        """Lose the packets under way, and tell the node."""
        self._link.cut()
        self._retained.clear()
        return self.instances[-1].disconnected(now)

    def receive(self, packet: Packet, now: float) -> list[Packet]:
        """Inject the faults that this packet makes due, and send it down the lossy link."""
        packets = []
        if self._own_faults.has_events:
            if packet.topic.endswith(("/presence", "/status")):
                self._retained[packet.topic] = packet._replace(retain=True)
            self._follow(packet)
            packets = self._inject_due(now)
        if self._is_reachable:
            self._link.send(packet, now)
        return packets + self._deliver(now)

    def tick(self, now: float) -> list[Packet]:
        """Restart the node if that is due, deliver delayed packets, and tick it."""
        packets = self._inject_timed(now) if self._times_s and self._times_s[0] <= now else []
        if self._dead_until is not None and self._dead_until <= now:
            self._dead_until = None
            self.instances.append(self._start())
            packets += self._reconnect(now)
        packets += self._deliver(now)
        due = self.instances[-1].wake_at
        if self._dead_until is None and due is not None and due <= now:
            packets += self._sent(self.instances[-1].tick(now), now)
        return packets

    @property
    def _is_reachable(self) -> bool:
        is_absent = self._is_away or self._is_cut_off or self._is_unlinked
        return not is_absent and self._dead_until is None

    def _deliver(self, now: float) -> list[Packet]:
        packets = []
        while packet := self._link.arrival(now):
            packets += self._sent(self.instances[-1].receive(packet, now), now)
        return packets

    def _sent(self, packets: list[Packet], now: float) -> list[Packet]:
        if not self._is_reachable:
            return []
        for count, packet in enumerate(packets if self._restarts else (), start=1):
            self._follow(packet)
            will = self._inject_due(now)
            if not self._is_reachable:
                return packets[:count] + will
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

    def _inject_due(self, now: float) -> list[Packet]:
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

    def _inject_timed(self, now: float) -> list[Packet]:
        while self._times_s and self._times_s[0] <= now:
            self._times_s.popleft()
        packets = []
        if self._day_starts_s and self._day_starts_s[0] <= now:
            self._day_starts_s.popleft()
            self._progress, self._restarts = RunStage(), list(self._own_faults.restarts)
            packets += self._inject_due(now)
        was_reachable = self._is_reachable
        while self._outages_to_come and self._outages_to_come[0].start_s <= now:
            outage = self._outages_to_come.popleft()
            self.counts["outages"] += 1
            if outage.node == BROKER:
                self.on_broker_restart(outage.end_s - now)
            elif outage.link_only:
                self._unlinked_until = max(self._unlinked_until, outage.end_s)
            else:
                self._dead_until = max(self._dead_until or now, outage.end_s)
        self._is_unlinked = now < self._unlinked_until
        if self._is_reachable:
            return packets if was_reachable else packets + self._reconnect(now)
        if not was_reachable:
            return packets
        # An outage outlasts the keep-alive, so both ends notice it.
        self._link.cut()
        if self._dead_until is None:
            self.instances[-1].disconnected(now)
        return packets + self._last_will()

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
        return self._sent(self.instances[-1].connected(now), now)

    def _last_will(self) -> list[Packet]:
        will = self.instances[-1].will
        return [will] if will else []


Kind = TypeVar("Kind", bound=Node)


class NodeSet:
    """The nodes of one process, with faults around them if the run has any."""

    def __init__(self, fault_plan: FaultPlan | None) -> None:
        self.nodes: list[Node] = []  # what a network drives
        self._fault_plan = fault_plan

    def add(self, start: Callable[[], Node]) -> Node:
        """Add the node that `start` makes. It is called again after each injected restart."""
        self.nodes.append(
            start() if self._fault_plan is None else FaultInjector(start, self._fault_plan)
        )
        return self.nodes[-1]

    def running(self, kind: type[Kind]) -> list[Kind]:
        """The running instance of each node of this kind."""
        return [each for node in self.nodes if isinstance(each := _instances(node)[-1], kind)]

    def instances(self, kind: type[Kind]) -> list[Kind]:
        """Every instance of each node of this kind, with those that restarts have ended."""
        return [each for node in self.nodes for each in _instances(node) if isinstance(each, kind)]

    def injected(self) -> Counter[str]:
        """The number of faults injected so far, by kind."""
        counts: Counter[str] = Counter()
        for node in self.nodes:
            counts.update(node.counts if isinstance(node, FaultInjector) else {})
        return +counts


def _instances(node: Node) -> list[Node]:
    return node.instances if isinstance(node, FaultInjector) else [node]
