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
    Commitment,
    Presence,
    Price,
    Reason,
    RejectedError,
    encode,
)
from protocol.node import Node, Packet, Traffic, check_lengths
from protocol.topics import Leaf, Topics


class Member(Node):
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

    def presence(self, homes: int = 1) -> Packet:
        here = Presence(online=True, instance=self.instance, homes=homes)
        return self.traffic.packet(self.topics.home(self.name, "presence"), here, retain=True)

    def send(self, leaf: Leaf, message: AnyMessage) -> Packet:
        return self.traffic.packet(self.topics.home(self.name, leaf), message)

    def answer(self, message: AnyMessage, leaf: Leaf = "plan") -> Packet:
        self._answer = self.send(leaf, message)
        return self._answer

    def receive(self, packet: Packet, now: float) -> list[Packet]:
        self.traffic.count_received(packet)
        try:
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
                case _:
                    raise RejectedError(Reason.UNEXPECTED)
        except RejectedError as rejection:
            self.traffic.rejected[rejection.reason] += 1
            return []

    def _open(self, announcement: Announcement, now: float) -> list[Packet]:
        if announcement == self.announcement:
            raise RejectedError(Reason.DUPLICATE)
        self._declined = announcement.negotiation
        if announcement.sequence <= self._last_sequence:
            raise RejectedError(Reason.STALE)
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
