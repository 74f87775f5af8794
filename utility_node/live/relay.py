"""Carries the homes' readings and statuses up through an aggregator, and the receipts down.

An aggregator stores nothing for a home that asks for receipts: the home sends its readings again
until the utility's own receipt reaches it. A released home sends each reading once, so the
aggregator takes over that duty, in memory.
"""

from collections import OrderedDict
from collections.abc import Callable

from protocol.messages import LIVE, RECEIPTS, AnyMessage, HomeStatus, MeterData, Reading, Receipt
from protocol.node import Packet
from protocol.topics import Leaf
from protocol.uplink import Uplink
from utility_node.leader.group import Group
from utility_node.leader.roster import MAX_MEMBERS

_MOST_HELD = 100_000  # messages: ten days of a hundred released homes
_SENT_AT_ONCE, _RESEND_S = 20, 2.0  # real seconds


class UplinkForwarder:
    """Its methods return the packets to send."""

    def __init__(
        self, group: Group, uplink: Uplink, send: Callable[[Leaf, AnyMessage], Packet]
    ) -> None:
        self._group, self._uplink, self._send = group, uplink, send
        self._routes: dict[str, str] = {}  # by home: the member that it last spoke through
        self._held: OrderedDict[Receipt, MeterData] = OrderedDict()
        self._resend_at = 0.0

    @property
    def wake_at(self) -> float | None:
        """When `tick` is next due."""
        return self._resend_at if self._held and self._uplink.offers(RECEIPTS) else None

    def pass_up(self, member: str, message: MeterData | HomeStatus) -> list[Packet]:
        """Forward what came from a member, if the leader above is there to understand it."""
        if message.home in self._routes or len(self._routes) < MAX_MEMBERS:
            self._routes[message.home] = member
        is_understood = self._uplink.offers(RECEIPTS if isinstance(message, MeterData) else LIVE)
        return [self._send("reading", message)] if is_understood else []

    def hold(self, home: str, reading: Reading) -> None:
        """Keep a released home's reading, and send it up until its receipt comes."""
        data = MeterData.of(home, reading)
        self._held[data.receipt()] = data
        if len(self._held) > _MOST_HELD:
            self._held.popitem(last=False)

    def pass_down(self, receipt: Receipt) -> list[Packet]:
        """Hand a receipt on towards its home."""
        if self._held.pop(receipt, None) is not None or receipt.home not in self._routes:
            return []
        return [self._group.tell(self._routes[receipt.home], receipt)]

    def tick(self, now: float) -> list[Packet]:
        """Send the held readings whose turn it is."""
        if (due := self.wake_at) is None or now < due:
            return []
        self._resend_at, packets = now + _RESEND_S, []
        for _ in range(min(len(self._held), max(_SENT_AT_ONCE, self._group.roster.homes_online))):
            key, data = self._held.popitem(last=False)
            self._held[key] = data
            packets.append(self._send("reading", data))
        return packets
