"""The home's half of `decentralized`: each appliance bids with its own small programme."""

from collections.abc import Sequence

import numpy as np

from home_node.home import Home
from home_node.methods.deadlines.appliance import next_state
from home_node.methods.deadlines.bid import Bid, bid
from home_node.methods.deadlines.demands import Demands
from home_node.policy_devices.random_appliance import RandomAppliance
from home_node.responses.base import Answer, Offer
from home_node.responses.steering import SteeringResponse, lacking, steered
from protocol.common.arrays import Floats
from protocol.horizon import Horizon
from protocol.load_price import LoadPrice
from protocol.price_belief import Broadcast, UpdateRule
from protocol.settings import per_slot


class _Bidder:
    """An appliance that lives through the day. It sees a demand only once that has come."""

    def __init__(self, demands: Demands) -> None:
        self.demands = demands
        self.runs = np.ones(len(demands.delays), dtype=np.bool_)  # with no bid, it runs at once
        self.periods_left = demands.delays[0]
        self._period = 0
        self._bid: Bid | None = None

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


class DecentralizedResponse(SteeringResponse):
    """Bids the expected load of each negotiated `random_appliance`."""

    def __init__(self, home: Home, horizon: Horizon, seed: tuple[int, ...]) -> None:
        super().__init__(home, horizon, seed)
        appliances = steered(home, RandomAppliance)
        self._bidders = {number: _Bidder(each.demands) for number, each in appliances.items()}
        self._period = 0

    @classmethod
    def misfit(cls, homes: Sequence[Home]) -> str | None:
        """It needs at least one negotiated `random_appliance`."""
        return lacking(homes, RandomAppliance, "decentralized.toml")

    def respond(self, offer: Offer) -> Answer:
        """Bid for the rest of the day, with the decisions so far carried out."""
        expected_kw, undecided = np.zeros(self.horizon.slots), 0
        if (broadcast := self._broadcast(offer)) is not None:
            own_load_price = bool(offer.numbers.get("own_load_price", 1))
            for bidder in self._bidders.values():
                load_kwh = bidder.answer(broadcast, own_load_price=own_load_price)
                expected_kw[broadcast.period :] += load_kwh / self.horizon.slot_hours
                undecided += int(bidder.periods_left > 1)
        choices = {n: each.demands.chosen(each.runs) for n, each in self._bidders.items()}
        schedule, other_kw = self.steer(offer, choices)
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
        self._period = period
        fee_per_kwh = per_slot(self.home.import_fee_per_kwh, self.horizon, "import_fee_per_kwh")
        tariff = LoadPrice(profiles["base_per_kwh"] + fee_per_kwh, np.abs(profiles["slope"]))
        return Broadcast(
            period,
            int(offer.numbers.get("iteration", 0)),
            UpdateRule(rule),
            tariff.window(period),
            (offer.price_per_kwh + fee_per_kwh)[period:],
            self.horizon.slot_hours * profiles["expected_kw"][period:],
        )
