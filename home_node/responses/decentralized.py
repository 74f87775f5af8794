"""The home's half of `decentralized`: each appliance bids with its own small programme."""

from collections.abc import Sequence

import numpy as np

from home_node.home import Home
from home_node.methods.deadlines.appliance import next_state
from home_node.methods.deadlines.bid import Bid, bid, own_belief
from home_node.methods.deadlines.demands import Demands
from home_node.policy_devices.random_appliance import RandomAppliance
from home_node.responses.base import Answer, Offer
from home_node.responses.steering import DeadlineJob, SteeringResponse, lacking, load_of, steered
from protocol.common.arrays import Floats
from protocol.horizon import Horizon
from protocol.load_price import LoadPrice
from protocol.price_belief import Broadcast, PriceBelief, UpdateRule
from protocol.settings import per_slot


class _Bidder:
    """An appliance that lives through the day. It sees a demand only once that has come."""

    def __init__(self, demands: Demands) -> None:
        self.demands = demands
        self.runs = np.ones(len(demands.delays), dtype=np.bool_)  # with no bid, it runs at once
        self.periods_left = demands.delays[0]
        self._period = 0
        self._bid: Bid | None = None

    def has_choice(self, period: int) -> bool:
        return bool(self.periods_left > 1)

    def answer(self, broadcast: Broadcast, *, own_load_price: bool) -> Floats:
        while self._period < broadcast.period:
            ran, self._period = self.runs[self._period], self._period + 1
            self.periods_left = next_state(
                self.periods_left, ran, self.demands.delays[self._period]
            )
        appliance = self.demands.appliance
        self._bid = bid(
            appliance, self.periods_left, broadcast, self._bid, own_load_price=own_load_price
        )
        self.runs[self._period] = self._bid.runs_now
        return self._bid.expected_load_kwh


class _JobBidder:
    """A car or an appliance. Its demands are known, so it bids the cheapest start of each.

    Known demands answer a price with all or nothing, so all homes' bids flip together, and only
    their average settles, as in fictitious play. A job therefore starts in a slot with a chance
    equal to the share of that slot's bids in which it wanted to.
    """

    def __init__(self, jobs: list[DeadlineJob], horizon: Horizon, rng: np.random.Generator) -> None:
        self.starts = [job.latest for job in jobs]  # what has not started stands at its deadline
        self._jobs, self._horizon = jobs, horizon
        self._most_kwh = horizon.slot_hours * max(job.power_kw.max() for job in jobs)
        self._draws = rng.random(horizon.slots)
        self._bids, self._bids_to_start = 0, [0] * len(jobs)  # in the present slot
        self._bid: Bid | None = None

    def has_choice(self, period: int) -> bool:
        pairs = zip(self.starts, self._jobs, strict=True)
        return any(job.earliest <= period < job.latest and start >= period for start, job in pairs)

    def answer(self, broadcast: Broadcast, *, own_load_price: bool) -> Floats:
        period, last = broadcast.period, self._bid
        if last is not None and (period, broadcast.iteration) <= (last.period, last.iteration):
            return last.expected_load_kwh
        if last is not None and last.period != period:
            last, self._bids, self._bids_to_start = None, 0, [0] * len(self._jobs)
        belief = PriceBelief(broadcast.price_per_kwh, broadcast.expected_load_kwh)
        if own_load_price:
            belief = own_belief(self._most_kwh, broadcast, last)
        self._bids += 1
        wanted = self.starts.copy()
        for number, job in enumerate(self._jobs):
            if self.starts[number] >= period:
                first, end = max(job.earliest, period), job.latest + len(job.power_kw)
                prices = belief.price_per_kwh[first - period : end - period]
                wanted[number] = first + int(np.correlate(prices, job.power_kw).argmin())
                self._bids_to_start[number] += wanted[number] == period
                starts_now = self._draws[period] < self._bids_to_start[number] / self._bids
                self.starts[number] = period if starts_now else job.latest
        load_kw = load_of(self._jobs, wanted, self._horizon.slots)[period:]
        load_kwh, runs_now = self._horizon.slot_hours * load_kw, np.array(load_kw[0] > 0)
        self._bid = Bid(period, broadcast.iteration, load_kwh, runs_now, belief)
        return load_kwh


class DecentralizedResponse(SteeringResponse):
    """Bids the expected load of each car, appliance and negotiated `random_appliance`."""

    def __init__(self, home: Home, horizon: Horizon, seed: tuple[int, ...]) -> None:
        super().__init__(home, horizon, seed)
        appliances = steered(home, RandomAppliance)
        self._bidders = {number: _Bidder(each.demands) for number, each in appliances.items()}
        self._job_bidders = {
            number: _JobBidder(own, horizon, self.rng) for number, own in self.jobs.items()
        }
        self._fee_per_kwh = per_slot(home.import_fee_per_kwh, horizon, "import_fee_per_kwh")
        self._period = 0

    @classmethod
    def misfit(cls, homes: Sequence[Home]) -> str | None:
        """It needs a car, an appliance or a negotiated `random_appliance`."""
        return lacking(homes, RandomAppliance, "decentralized.toml")

    def respond(self, offer: Offer) -> Answer:
        """Bid for the rest of the day, with the decisions so far carried out."""
        expected_kw, undecided = np.zeros(self.horizon.slots), 0
        if (broadcast := self._broadcast(offer)) is not None:
            own_load_price = bool(offer.numbers.get("own_load_price", 1))
            bidders: list[_Bidder | _JobBidder] = [
                *self._bidders.values(),
                *self._job_bidders.values(),
            ]
            for bidder in bidders:
                load_kwh = bidder.answer(broadcast, own_load_price=own_load_price)
                expected_kw[broadcast.period :] += load_kwh / self.horizon.slot_hours
                undecided += bidder.has_choice(broadcast.period)
        choices = {n: each.demands.chosen(each.runs) for n, each in self._bidders.items()}
        starts = {n: each.starts.copy() for n, each in self._job_bidders.items()}
        schedule, other_kw = self.steer(offer, choices, starts)
        profiles = {"expected_kw": expected_kw, "other_kw": other_kw}
        return Answer(schedule, {"undecided": undecided}, profiles)

    def _broadcast(self, offer: Offer) -> Broadcast | None:
        """None in the opening round, and for signals that make no sense."""
        period, profiles = int(offer.numbers.get("period", -1)), offer.profiles
        rule = f"{offer.numbers.get('rule', 0):.1f}"
        is_whole = {"base_per_kwh", "slope", "expected_kw"} <= profiles.keys()
        if not (is_whole and self._period <= period < self.horizon.slots):
            return None
        if rule not in tuple(UpdateRule):
            return None
        self._period, fee_per_kwh = period, self._fee_per_kwh
        tariff = LoadPrice(profiles["base_per_kwh"] + fee_per_kwh, np.abs(profiles["slope"]))
        return Broadcast(
            period,
            int(offer.numbers.get("iteration", 0)),
            UpdateRule(rule),
            tariff.window(period),
            (offer.price_per_kwh + fee_per_kwh)[period:],
            self.horizon.slot_hours * profiles["expected_kw"][period:],
        )
