"""A node that stands for a group: a member of the group above, and the leader of its own.

It passes each request down and sends up only the sum of the answers. Its members may be homes or
further aggregators. Where a network's limits are enforced, it also sends each home's plan. If the
homes then have prices of their own, it passes those down as they are, and the utility keeps its
limits for it.
"""

import logging
import math

from protocol import signals
from protocol.common.arrays import Floats
from protocol.common.errors import InputError
from protocol.horizon import Horizon
from protocol.member import Member
from protocol.messages import (
    MAX_EXTRAS,
    MAX_NAMED,
    NO_LIMIT_KW,
    Ack,
    Aggregate,
    Announcement,
    Commitment,
    Overload,
    Plan,
    Price,
    Reading,
    Reason,
    Receipt,
    RejectedError,
    Shares,
    capped,
    listed,
)
from protocol.node import Packet, earliest
from protocol.topics import Topics
from utility_node.leader.commitments import commitments_for
from utility_node.leader.group import Group, Timing
from utility_node.leader.roster import MAX_HOMES, Roster
from utility_node.live.control import LiveControl
from utility_node.live.network.commitments import with_envelopes
from utility_node.live.relay import UplinkForwarder
from utility_node.market.itemised import by_home
from utility_node.market.limits import Limits
from utility_node.market.totals import Totals
from utility_node.pricing.transformer import TransformerPrice

_log = logging.getLogger("gridparley.aggregator")
_SHARE_OF_DEADLINE = 0.7  # the rest is for the sum to travel up
_PRESENCE_DELAY_S = 1.0


class Aggregator(Member):
    """With limits of its own, it adds a local price that keeps its group's plans within them.

    With `live`, it also holds them between negotiations, and carries the homes' readings. The
    limits are then those of `live`, in place of `import_limit_kw` and `export_limit_kw`.
    """

    def __init__(
        self,
        name: str,
        above: Topics,
        roster: Roster,
        timing: Timing,
        *,
        homes_expected: int = 0,
        import_limit_kw: float | Floats | None = None,
        export_limit_kw: float | Floats | None = None,
        live: LiveControl | None = None,
    ) -> None:
        super().__init__(name, above)
        self.group = Group(Topics(above.prefix, name), roster, timing, self.traffic)
        self.live = live
        self._relay: UplinkForwarder | None = None
        self._shares: tuple[Horizon, Shares] | None = None  # its own, from above
        if live is not None:
            live.lead(self.group, homes_expected)
            self._relay = UplinkForwarder(self.group, self.go_live(live.clock.speed), self.send)
            self.group.on_home_data, self.group.on_reading = self._relay.pass_up, self._metered
        self.subscriptions = [*self.subscriptions, *self.group.subscriptions]
        self.claim = self.group.claim
        self.latest: Totals | None = None
        self._homes_expected = homes_expected
        self._limits_kw = (import_limit_kw, export_limit_kw)
        self._transformer: TransformerPrice | None = None
        self.sums: dict[int, Totals] = {}  # by round: those that may yet be committed
        self._price_above: Price | None = None
        self._unacknowledged_reported: list[str] = []
        self._deadline_s = timing.round_timeout_s
        self._commitment: Commitment | None = None
        self._is_committing = False
        self._homes_reported = (0, 0)  # online and absent
        self._presence_due: float | None = None

    @property
    def wake_at(self) -> float | None:
        live_at = (
            earliest(self.live.wake_at, self._relay.wake_at) if self.live and self._relay else None
        )
        return earliest(self.group.wake_at, self._presence_due, live_at)

    def connected(self, now: float) -> list[Packet]:
        status = [self.traffic.count_sent(self.group.claim.online)] if self.live else []
        return [*status, self._report_presence()]

    def receive(self, packet: Packet, now: float) -> list[Packet]:
        if packet.topic.startswith(f"{self.group.topics.root}/"):
            return self.group.receive(packet, now) + self._advance(now)
        cap = self.uplink and self.uplink.cap(now)
        packets = super().receive(packet, now)
        if self.live and self.uplink and self.uplink.cap(now) is not cap:
            self.live.hurry(now)
        return packets + self._advance(now)

    def tick(self, now: float) -> list[Packet]:
        packets = self.group.tick(now) + self._advance(now)
        if self.live is not None and now >= self.live.wake_at:
            packets += self._control(self.live, now)
        return packets + (self._relay.tick(now) if self._relay else [])

    def on_receipt(self, receipt: Receipt, now: float) -> list[Packet]:
        return self._relay.pass_down(receipt) if self._relay else []

    def on_announcement(self, announcement: Announcement, now: float) -> list[Packet]:
        horizon = announcement.horizon
        try:
            limits = self._limits(horizon)
        except InputError as error:
            _log.error("%s: stays out of the negotiation: %s", self.name, error)
            raise RejectedError(Reason.CANNOT_PLAN) from None
        self._transformer = None
        if limits.exist:
            self._transformer = TransformerPrice(
                limits, horizon.slot_hours, announcement.gap_target
            )
        self.sums, self.latest, self._commitment, self._is_committing = {}, None, None, False
        return [self.group.announce(announcement)]

    def on_price(self, price: Price, now: float) -> list[Packet]:
        if self._commitment is not None:
            raise RejectedError(Reason.LATE)
        self.sums = {key: self.sums[key] for key in self.sums.keys() & price.keep_rounds}
        kept = self.group.rounds_in_use.union(*(sums.rounds_used for sums in self.sums.values()))
        self._deadline_s = _SHARE_OF_DEADLINE * price.deadline_s
        self._price_above, asker = price, price.asker
        if self._transformer is not None and price.home_prices is None:
            price, asker = self._transformer.localise(price, self.latest), self.instance
        price = price.model_copy(
            update={"keep_rounds": sorted(kept), "deadline_s": self._deadline_s, "asker": asker}
        )
        # The quorum is the utility's to judge: waiting for one here would only slow each round.
        expected = self._homes_expected
        return self.group.ask(price, now, homes_expected=expected, needs_quorum=False)

    def on_commitment(self, commitment: Commitment, now: float) -> list[Packet]:
        if self.announcement is None or commitment.negotiation != self.announcement.negotiation:
            raise RejectedError(Reason.STALE)
        if self._commitment is not None:
            return [] if self._is_committing else [self._acknowledge(self._commitment)]
        totals = self.sums.get(commitment.round)
        if totals is None or listed(totals.load_kw) != commitment.load_kw:
            raise RejectedError(Reason.UNKNOWN_PLAN)
        self._commitment, self._is_committing = commitment, True
        price_per_kwh = commitment.price_per_kwh
        if self._transformer is not None:
            price_per_kwh = listed(price_per_kwh + self._transformer.steady_per_kwh)
        status, home_prices = commitment.status, commitment.home_prices
        commitments = commitments_for(totals.reports, status, price_per_kwh, home_prices)
        horizon, shares = self.announcement.horizon, commitment.shares
        if self.live is not None and self.live.is_current(horizon):
            self._shares = (horizon, shares) if shares else None
            commitments = dict(self.live.share_out(horizon, commitments, shares))
        commitments = with_envelopes(commitments, commitment.home_envelopes or {}, horizon)
        return self.group.commit(self.announcement, commitments, now, self._deadline_s)

    def _limits(self, horizon: Horizon) -> Limits:
        if self.live is None:
            return Limits.of(horizon.slots, *self._limits_kw)
        if self.live.is_current(horizon):
            return self.live.planning_limits(horizon)
        return self.live.limits.over(horizon)

    def _control(self, live: LiveControl, now: float) -> list[Packet]:
        """Keep its own limits and any cap from above or, while it is cut off, its share."""
        uplink = self.uplink
        assert uplink is not None
        bounds_kw: tuple[float | None, float | None] = (None, None)
        if cap := uplink.cap(now):
            bounds_kw = (cap.import_kw, cap.export_kw)
        elif self._shares is not None and not uplink.hears_leader:
            horizon, shares = self._shares
            bounds_kw = shares.at(horizon, live.clock.now())
        import_kw, export_kw = (
            math.inf if kw is None or kw >= NO_LIMIT_KW else kw for kw in bounds_kw
        )
        is_emergency = cap is not None and cap.is_emergency
        packets = live.step(now, (-export_kw, import_kw), is_emergency=is_emergency)
        total = live.total()
        return packets + (uplink.report(total, now) if total else [])

    def _metered(self, name: str, reading: Reading) -> None:
        assert self.live is not None and self._relay is not None
        self.live.note_reading(name, reading)
        self._relay.hold(name, reading)

    def _advance(self, now: float) -> list[Packet]:
        packets = self._keep_presence_current(now)
        if self.group.is_answered and self._commitment is not None:
            self.group.close_commit()
            self._is_committing = False
            packets.append(self._acknowledge(self._commitment))
        elif self._has_later_acks and self._commitment is not None:
            packets.append(self._acknowledge(self._commitment))
        elif self.group.is_answered:
            self.latest = self.sums[self.round] = self.group.close_round()
            packets.append(self.answer(self._aggregate(self.latest)))
        return packets

    @property
    def _has_later_acks(self) -> bool:
        if self._commitment is None or self._is_committing:
            return False
        return self.group.unacknowledged != self._unacknowledged_reported

    def _keep_presence_current(self, now: float) -> list[Packet]:
        """Homes come in bursts, so their number goes up once a second, or when it is complete."""
        online = self.group.roster.homes_online
        if self._homes() == self._homes_reported:
            self._presence_due = None
        elif online == self._homes_expected or now >= (self._presence_due or float("inf")):
            return [self._report_presence()]
        elif self._presence_due is None:
            self._presence_due = now + _PRESENCE_DELAY_S
        return []

    def _report_presence(self) -> Packet:
        self._homes_reported, self._presence_due = self._homes(), None
        online, absent = (min(homes, MAX_HOMES) for homes in self._homes_reported)
        return self.presence(online, absent or None)

    def _homes(self) -> tuple[int, int]:
        """How many homes below it are online, and for how many others room should be kept."""
        return self.group.roster.homes_online, self.live.homes_absent if self.live else 0

    def _acknowledge(self, commitment: Commitment) -> Packet:
        missing = self._unacknowledged_reported = self.group.unacknowledged
        ack = Ack(
            negotiation=commitment.negotiation,
            round=commitment.round,
            unacknowledged=self._named(missing),
        )
        return self.send("ack", ack)

    def _named(self, members: list[str]) -> list[str]:
        """Past what a message can list, the whole group is named in their place."""
        return members if len(members) <= MAX_NAMED else [self.name]

    def _aggregate(self, totals: Totals) -> Aggregate:
        assert self.announcement is not None and self._price_above is not None
        plans = None
        if self._price_above.itemise:
            homes = by_home(totals.reports)
            plans = {name: plan for name, plan in homes.items() if isinstance(plan, Plan)}
            # One sum that cannot be taken apart leaves the whole group's unknown.
            plans = plans if len(plans) == len(homes) <= MAX_NAMED else None
        bound, probe, overloads = totals.bound, totals.probe, list(totals.overloads)
        numbers = dict(list(totals.numbers.items())[: MAX_EXTRAS - 1])
        sections = totals.sections
        if (transformer := self._transformer) is not None:
            sections = transformer.sections(self.name, totals, plans)
            bound = None if bound is None else bound + transformer.bound()
            probe = None if probe is None else probe + transformer.probe()
            numbers[signals.RESIDUAL] = numbers.get(signals.RESIDUAL, 0) + transformer.residual
            if (excess_kw := transformer.excess_kw(totals.load_kw)).any():
                overloads.append(Overload(group=self.name, excess_kw=listed(excess_kw)))
        return Aggregate(
            negotiation=self.announcement.negotiation,
            round=totals.round,
            load_kw=listed(totals.load_kw),
            own_cost=capped(totals.own_cost),
            bound=None if bound is None else capped(bound),
            probe=None if probe is None else capped(probe),
            on_off=totals.on_off,
            numbers={name: capped(value) for name, value in numbers.items()},
            profiles={name: listed(values) for name, values in totals.profiles.items()},
            instance=self.instance,
            asker=self._price_above.asker,
            homes=min(totals.homes, MAX_HOMES),
            answered=min(totals.answered, MAX_HOMES),
            roster=totals.roster,
            held=totals.held,
            left_out=self._named(totals.left_out),
            overloads=overloads,
            sections=sections or None,
            plans=plans,
        )
