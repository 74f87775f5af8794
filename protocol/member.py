"""The answering side of the protocol, shared by homes and aggregators.

The rules:
- An announcement with a higher sequence than any before opens a negotiation and ends the last.
- A price of a later round is answered once. Asked again, the member repeats the same answer.
- A price that overtakes its announcement waits for it, and the member makes itself known again.
- A commitment is acknowledged only if it names a plan that this member made, and again on demand.
- A retained, old or malformed message is counted and changes nothing.
"""

import contextlib
import secrets
from abc import abstractmethod

from protocol.messages import (
    Announcement,
    AnyMessage,
    Cap,
    Commitment,
    Presence,
    Price,
    Reason,
    Receipt,
    RejectedError,
    encode,
)
from protocol.node import Node, Packet, Traffic, check_lengths
from protocol.topics import Leaf, Topics
from protocol.uplink import FEATURES, Uplink


class Member(Node):
    """The answering side of the protocol. Subclasses plan; this class keeps the order of rounds."""

    def __init__(self, name: str, topics: Topics, *, last_sequence: int = -1) -> None:
        self.name = name
        self.topics = topics
        self.instance = secrets.token_hex(4)
        self.traffic = Traffic()
        self.subscriptions = [topics.broadcast, topics.home(name, "inbox")]
        gone = Presence(online=False, instance=self.instance)
        self.will = Packet(topics.home(name, "presence"), encode(gone), retain=True)
        self.announcement: Announcement | None = None
        self.round = 0
        self._last_sequence = last_sequence
        self._answer: Packet | None = None
        self._early_price: Price | None = None
        self._declined: str | None = None  # the latest negotiation that it stays out of
        self.uplink: Uplink | None = None

    def go_live(self, speed: float = 1.0) -> Uplink:
        """Take part in live control and receipts. Call it before the node is connected.

        `speed` is how many seconds the service's clock advances in one second of the link's.
        """
        self.uplink = Uplink(self.instance, self.send, speed)
        self.subscriptions = [*self.subscriptions, self.topics.status]
        return self.uplink

    @abstractmethod
    def on_announcement(self, announcement: Announcement, now: float) -> list[Packet]:
        """Prepare for a negotiation, or raise RejectedError to stay out of it."""

    @abstractmethod
    def on_price(self, price: Price, now: float) -> list[Packet]:
        """Work on a new round; sooner or later, send the result with `answer`."""

    @abstractmethod
    def on_commitment(self, commitment: Commitment, now: float) -> list[Packet]:
        """Acknowledge a commitment, or raise RejectedError."""

    def connected(self, now: float) -> list[Packet]:
        return [self.presence()]

    def disconnected(self, now: float) -> list[Packet]:
        if self.uplink:
            self.uplink.note_leader(online=False)
        return []

    def on_receipt(self, receipt: Receipt, now: float) -> list[Packet]:
        """The utility has stored some meter data. Only a member that went live is told."""
        return []

    def presence(self, homes: int = 1, absent: int | None = None) -> Packet:
        """The retained message that says this member is online, and stands for so many homes."""
        features = FEATURES if self.uplink else None
        here = Presence(
            online=True, instance=self.instance, homes=homes, features=features, absent=absent
        )
        return self.traffic.packet(self.topics.home(self.name, "presence"), here, retain=True)

    def send(self, leaf: Leaf, message: AnyMessage) -> Packet:
        """A packet for one of this member's own topics."""
        return self.traffic.packet(self.topics.home(self.name, leaf), message)

    def answer(self, message: AnyMessage, leaf: Leaf = "plan") -> Packet:
        """Send the answer to this round, and keep it in case the leader asks again."""
        self._answer = self.send(leaf, message)
        return self._answer

    def receive(self, packet: Packet, now: float) -> list[Packet]:
        self.traffic.count_received(packet)
        try:
            if self.uplink and packet.topic == self.topics.status:
                return self._leader_status(self.uplink, packet)
            if packet.retain:
                raise RejectedError(Reason.STALE)
            match message := packet.read():
                case Announcement():
                    return self._open(message, now)
                case Price() if self._is_in(message.negotiation):
                    return self._price(message, now)
                case Price():
                    return self._hold(message, packet.topic, now)
                case Commitment() if packet.topic != self.topics.broadcast:
                    check_lengths(message, len(message.load_kw))
                    return self.on_commitment(message, now)
                case Cap() if self.uplink and packet.topic != self.topics.broadcast:
                    self.uplink.take_cap(message, now)
                    return []
                case Receipt() if self.uplink:
                    return self.on_receipt(message, now)
                case _:
                    raise RejectedError(Reason.UNEXPECTED)
        except RejectedError as rejection:
            self.traffic.rejected[rejection.reason] += 1
            return []

    def _leader_status(self, uplink: Uplink, packet: Packet) -> list[Packet]:
        if not isinstance(status := packet.read(), Presence):
            raise RejectedError(Reason.UNEXPECTED)
        uplink.note_leader(online=status.online, features=status.features or ())
        return []

    def _open(self, announcement: Announcement, now: float) -> list[Packet]:
        check_lengths(announcement, announcement.horizon.slots)
        if announcement == self.announcement:
            raise RejectedError(Reason.DUPLICATE)
        self._declined = announcement.negotiation
        if announcement.sequence <= self._last_sequence:
            raise RejectedError(Reason.STALE)
        if self.uplink:
            self.uplink.note_leader(online=True, features=announcement.features or ())
        packets = self.on_announcement(announcement, now)
        self.announcement, self._last_sequence = announcement, announcement.sequence
        self.round, self._answer, self._declined = 0, None, None
        early, self._early_price = self._early_price, None
        if early is not None and early.negotiation == announcement.negotiation:
            with contextlib.suppress(RejectedError):  # it was counted when it came
                packets += self._price(early, now)
        return packets

    def _is_in(self, negotiation: str) -> bool:
        return self.announcement is not None and self.announcement.negotiation == negotiation

    def _hold(self, price: Price, topic: str, now: float) -> list[Packet]:
        """The leader may not know of this member, and then would never repeat the announcement."""
        self._early_price = price
        self.traffic.rejected[Reason.UNEXPECTED] += 1
        is_overlooked = topic == self.topics.broadcast and price.negotiation != self._declined
        return self.connected(now) if is_overlooked else []

    def _price(self, price: Price, now: float) -> list[Packet]:
        assert self.announcement is not None
        check_lengths(price, self.announcement.horizon.slots)
        if price.round < self.round:
            raise RejectedError(Reason.LATE)
        if price.round == self.round:
            self.traffic.rejected[Reason.DUPLICATE] += 1
            return [self.traffic.count_sent(self._answer)] if self._answer else []
        self.round, self._answer = price.round, None
        return self.on_price(price, now)
