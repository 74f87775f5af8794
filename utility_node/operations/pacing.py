"""Slow a utility down, so that a dashboard can show each round."""

from collections import deque

from protocol.node import Node, Packet

_MOST_HELD = 100_000  # what is dropped past this is asked for again


class Paced(Node):
    """After each packet on `topic`, the node hears nothing for `pause_s`, and then all of it."""

    def __init__(self, node: Node, topic: str, pause_s: float) -> None:
        self.name, self.subscriptions = node.name, node.subscriptions
        self.will, self.claim = node.will, node.claim
        self._node, self._topic, self._pause_s = node, topic, pause_s
        self._paused_until: float | None = None
        self._held: deque[Packet] = deque(maxlen=_MOST_HELD)

    @property
    def wake_at(self) -> float | None:
        return self._node.wake_at if self._paused_until is None else self._paused_until

    def connected(self, now: float) -> list[Packet]:
        return self._node.connected(now)

    def disconnected(self, now: float) -> list[Packet]:
        return self._node.disconnected(now)

    def receive(self, packet: Packet, now: float) -> list[Packet]:
        if self._paused_until is not None:
            self._held.append(packet)
            return []
        return self._watched(self._node.receive(packet, now), now)

    def tick(self, now: float) -> list[Packet]:
        if self._paused_until is not None and now < self._paused_until:
            return []
        self._paused_until, packets = None, []
        while self._held and self._paused_until is None:
            packets += self.receive(self._held.popleft(), now)
        if self._paused_until is None:
            packets += self._watched(self._node.tick(now), now)
        return packets

    def _watched(self, packets: list[Packet], now: float) -> list[Packet]:
        if any(packet.topic == self._topic for packet in packets):
            self._paused_until = now + self._pause_s
        return packets
