"""An aggregator's own limits, and the local price that keeps its homes within them."""

import copy
from collections.abc import Iterable

import numpy as np

from protocol import signals
from protocol.common.arrays import Floats
from protocol.messages import MAX_EXTRAS, Price, Section, capped, listed
from utility_node.market.limits import Limits
from utility_node.market.supply import Supply, price_spread
from utility_node.market.totals import Totals, fitting
from utility_node.pricing.admm_step import AdmmStep
from utility_node.pricing.congestion import CongestionPrice

# Homes feel this price and those above it at once, and the steps of all must add up to one. So a
# transformer that has met its limit stiffens its homes, which makes room for a step of its own.
_STIFFENING = 1.8
_MARGIN_SHARE = 0.25  # of the gap target on its own load, which its margin may cost


class TransformerPrice:
    """A supply that costs nothing within its limits. Its price is added to the one from above."""

    def __init__(self, limits: Limits, slot_hours: float, gap_target: float) -> None:
        self._zeros = np.zeros(len(limits.highest_kw))
        self._supply = Supply(self._zeros, self._zeros, limits, slot_hours)
        self._gap_target = gap_target
        self._admm = AdmmStep(self._supply, self._zeros, self._zeros)
        self._relaxed: AdmmStep | None = None  # set aside while the homes' choices are settled
        self._group = ""
        self._congestion: CongestionPrice | None = None
        self._bound_per_kwh = self._zeros
        self._probe_weights = self._zeros
        self._has_met_limit = self._was_repair = False
        self.posted_per_kwh = self._zeros

    @property
    def residual(self) -> float:
        """The squared primal residual of the last step, in money."""
        return self._admm.residual

    def excess_kw(self, load_kw: Floats) -> Floats:
        """How far the group's load lies outside the limits: above is positive."""
        return self._supply.limits.excess_kw(load_kw)

    def localise(self, price: Price, last: Totals | None) -> Price:
        """The price to pass down, given the group's answer to the one before."""
        numbers, profiles = dict(price.numbers), dict(price.profiles)
        shift_kw = np.array(profiles.pop(signals.shift_name(self._group), self._zeros))
        given = profiles.pop(signals.local_price_name(self._group), None)
        if last is not None:
            self._follow_stage(price, last.steadied())
            relaxed_kw = last.load_kw + last.profile(signals.RELAXED_KW)
            self._probe_weights = self.excess_kw(relaxed_kw)
            if given is not None:
                self.posted_per_kwh = self._bound_per_kwh = self._supply.bounded(np.array(given))
                self._admm = AdmmStep(self._supply, relaxed_kw, self.posted_per_kwh)
            self._has_met_limit |= bool(self.posted_per_kwh.any())
            if self._has_met_limit and given is None and signals.PULL in numbers:
                numbers[signals.PULL] = capped(_STIFFENING * numbers[signals.PULL])
            if price.numbers.get(signals.SETTLED):
                load_kw = last.load_kw + shift_kw if signals.REPAIR in numbers else relaxed_kw
                for name, room_kw in self._supply.limits.room(load_kw).items():
                    profiles[name] = listed(np.minimum(room_kw, profiles.get(name, np.inf)))

        def plus(values: list[float] | None, local: Floats) -> list[float] | None:
            return None if values is None else listed(values + local)

        return price.model_copy(
            update={
                "price_per_kwh": plus(price.price_per_kwh, self.posted_per_kwh),
                "bound_price_per_kwh": plus(price.bound_price_per_kwh, self._bound_per_kwh),
                "probe_weights": plus(price.probe_weights, self._probe_weights),
                "numbers": numbers,
                "profiles": profiles,
            }
        )

    def sections(self, group: str, totals: Totals, homes: Iterable[str] | None) -> list[Section]:
        """This group's limits and sums, and those of the groups below, for the utility to keep.

        `homes` are the group's, if their plans are itemised.
        """
        self._group, limits = group, self._supply.limits
        profiles = [(signals.LOCAL_PRICE, self._bound_per_kwh), *totals.profiles.items()]
        own = Section(
            group=group,
            lowest_kw=listed(limits.lowest_kw),
            highest_kw=listed(limits.highest_kw),
            load_kw=listed(totals.load_kw),
            profiles={name: listed(values) for name, values in profiles[:MAX_EXTRAS]},
            homes=None if homes is None else list(homes),
        )
        return fitting([own, *totals.sections])

    def bound(self) -> float:
        """What to add to the homes' terms of the bound."""
        return self._supply.bound(self._bound_per_kwh, self._supply.limits)

    def probe(self) -> float:
        """What to add to the homes' terms of the probe."""
        return -self._supply.limits.most(self._probe_weights)

    @property
    def steady_per_kwh(self) -> Floats:
        """The best estimate of the local price."""
        return self._bound_per_kwh

    def _follow_stage(self, price: Price, last: Totals) -> None:
        """Move the local price, but take the relaxed stage up again where it was left."""
        is_settled = bool(price.numbers.get(signals.SETTLED))
        if is_settled and self._relaxed is None:
            self._relaxed = copy.deepcopy(self._admm)
        if signals.REPAIR in price.numbers and self._relaxed is not None:
            self._admm, self.posted_per_kwh = copy.deepcopy(self._relaxed), self._zeros
            self._was_repair = True
        elif self._was_repair or (self._relaxed is not None and not is_settled):
            if not is_settled and self._relaxed is not None:
                self._admm, self._relaxed = self._relaxed, None
            self.posted_per_kwh, self._bound_per_kwh = (
                self._admm.posted_per_kwh,
                self._admm.price_per_kwh,
            )
            self._was_repair = False
        else:
            self._update(price, last)

    def _update(self, price: Price, last: Totals) -> None:
        load_kw = last.load_kw + last.profile(signals.RELAXED_KW)
        price_per_kwh = np.array(price.price_per_kwh)
        if price.numbers.get(signals.PULL, 0) > 0:
            value = self._supply.slot_hours * float(np.abs(price_per_kwh) @ np.abs(load_kw))
            step = price.numbers[signals.PULL] / max(last.numbers.get(signals.SWING_KW, 0), 1e-3)
            self._admm.step(load_kw, step, _MARGIN_SHARE * self._gap_target * value)
            self.posted_per_kwh = self._admm.posted_per_kwh
            self._bound_per_kwh = self._admm.price_per_kwh
            return
        if self._congestion is None:
            self._congestion = CongestionPrice(self._supply.limits, price_spread(price_per_kwh))
        self._congestion.update(load_kw)
        self.posted_per_kwh = self._congestion.posted_per_kwh
        self._bound_per_kwh = self._congestion.steady_per_kwh
