"""A node's core has no I/O: it takes a packet or a clock tick and returns packets to send."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from protocol.messages import AnyMessage, Message, Reason, RejectedError, decode, encode


class Packet(NamedTuple):
    """One MQTT message, on its way in or out."""

    topic: str
    payload: bytes
    retain: bool = False  # on the way in: it came from the broker's store, and may be old
    message: AnyMessage | None = None  # within a shard, it spares encoding or decoding the payload

    def read(self) -> AnyMessage:
        """The decoded message. Raises RejectedError, and nothing else."""
        return self.message or decode(self.payload)


class Claim(NamedTuple):
    """The retained status by which one process says that it leads a group, or no longer does."""

    instance: str
    online: Packet
    offline: Packet


class Node(ABC):
    """What a link drives. Times are seconds on a monotonic clock, real or virtual."""

    name: str
    subscriptions: Sequence[str] = ()
    will: Packet | None = None  # sent for the node when its connection ends, cleanly or not
    claim: Claim | None = None  # a leader's: its link keeps it up, and refuses to be a second

    @property
    def wake_at(self) -> float | None:
        """When `tick` is next due."""
        return None

    @property
    def finished(self) -> bool:
        """Whether the node has nothing more to do, so that its link may close."""
        return False

    def connected(self, now: float) -> list[Packet]:
        """Called on each connection, the first and every later one, once subscribed."""
        return []

    def disconnected(self, now: float) -> list[Packet]:
        """Called when the connection is lost. Ticks go on; what they return is dropped."""
        return []

    @abstractmethod
    def receive(self, packet: Packet, now: float) -> list[Packet]:
        """Take in a packet from a subscribed topic, and return the packets to send."""

    def tick(self, now: float) -> list[Packet]:
        """Do what was due at `wake_at`, and return the packets to send."""
        return []


def earliest(*times: float | None) -> float | None:
    """The first of the times that are not None, or None if all are."""
    known = [time for time in times if time is not None]
    return min(known) if known else None


@dataclass(slots=True)
class Traffic:
    """A node's message counts, for metrics and results."""

    sent: int = 0
    sent_bytes: int = 0
    received: int = 0
    received_bytes: int = 0
    repeated: int = 0  # requests made again because no answer came
    rejected: Counter[Reason] = field(default_factory=Counter)
    private: tuple[str, ...] = ()  # beginnings of topics that never leave the process

    def packet(self, topic: str, message: AnyMessage, *, retain: bool = False) -> Packet:
        """A counted packet for a message. On a private topic it is not encoded."""
        if topic.startswith(self.private):
            return self.count_sent(Packet(topic, b"", retain, message))
        return self.count_sent(Packet(topic, encode(message), retain))

    def count_sent(self, packet: Packet) -> Packet:
        """Count a packet as sent, and return it."""
        self.sent += 1
        self.sent_bytes += len(packet.payload)
        return packet

    def count_received(self, packet: Packet) -> None:
        """Count a packet as received."""
        self.received += 1
        self.received_bytes += len(packet.payload)

    def add(self, other: "Traffic") -> None:
        """Add another node's counts to these."""
        self.sent += other.sent
        self.sent_bytes += other.sent_bytes
        self.received += other.received
        self.received_bytes += other.received_bytes
        self.repeated += other.repeated
        self.rejected.update(other.rejected)


def check_lengths(message: Message, slots: int) -> None:
    """Raise RejectedError unless each of the message's lists by slot has `slots` values."""
    for values in message.per_slot_lists():
        if len(values) != slots:
            raise RejectedError(Reason.WRONG_LENGTH)
