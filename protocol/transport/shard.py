"""Many nodes behind one connection."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from protocol.messages import RejectedError
from protocol.node import Node, Packet, earliest
from protocol.transport.routing import Router

Sent = tuple[Node, list[Packet]]


class Shard(Node):
    """Hosts nodes that share a link. Topics with a `private` prefix reach no broker.

    A connection has one last will, the first node's; the leader's deadline covers the others.
    """

    def __init__(self, nodes: Sequence[Node], *, private: tuple[str, ...] = ()) -> None:
        self.name, self.will = nodes[0].name, nodes[0].will
        self._nodes = nodes
        self._private = private
        self._router: Router[Node] = Router()
        self._timed: dict[Node, None] = {}  # those that want a tick, in a repeatable order
        patterns = {}
        for node in nodes:
            for pattern in node.subscriptions:
                self._router.add(pattern, node)
                patterns[pattern] = not pattern.startswith(self._private)
        self.subscriptions = [pattern for pattern, public in patterns.items() if public]

    @property
    def wake_at(self) -> float | None:
        """When the first of its nodes is next due for a tick."""
        return earliest(*(node.wake_at for node in self._timed))

    def connected(self, now: float) -> list[Packet]:
        """Tell every node of the connection."""
        return self._pass_on([(node, node.connected(now)) for node in self._nodes], now)

    def disconnected(self, now: float) -> list[Packet]:
        """Tell every node that the connection is lost."""
        return self._pass_on([(node, node.disconnected(now)) for node in self._nodes], now)

    def receive(self, packet: Packet, now: float) -> list[Packet]:
        """Give a packet to the nodes that subscribe to its topic."""
        return self._pass_on(self._deliver(packet, now), now)

    def tick(self, now: float) -> list[Packet]:
        """Tick the nodes that are due."""
        due = [node for node in self._timed if node.wake_at is not None and node.wake_at <= now]
        return self._pass_on([(node, node.tick(now)) for node in due], now)

    def _deliver(self, packet: Packet, now: float) -> Iterator[Sent]:
        nodes = self._router.subscribers(packet.topic)
        if len(nodes) > 1:
            with suppress(RejectedError):  # each node then counts it for itself
                packet = packet._replace(message=packet.read())
        return ((node, node.receive(packet, now)) for node in nodes)

    def _pass_on(self, sent: Iterable[Sent], now: float) -> list[Packet]:
        """Depth first, so that each answer is taken in while it is still in the CPU's cache."""
        outgoing = []
        for node, packets in sent:
            if node.wake_at is None:
                self._timed.pop(node, None)
            else:
                self._timed[node] = None
            for packet in packets:
                if packet.topic.startswith(self._private):
                    live = packet._replace(retain=False) if packet.retain else packet
                    outgoing += self._pass_on(self._deliver(live, now), now)
                else:
                    outgoing.append(packet)
        return outgoing
