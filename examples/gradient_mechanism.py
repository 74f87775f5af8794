"""A mechanism of your own: the utility posts its marginal cost, and each home takes a short step.

gridparley run examples/street.toml --mechanism examples/gradient_mechanism.py:Gradient
"""

import numpy as np

from gridparley import Answer, Mechanism, PricingRule, Quote, Response, Settings


class GradientOptions(Settings):
    """Keys of the scenario's [mechanism] table."""

    caution: float = 1.0  # the higher, the shorter the homes' steps


class GradientPricing(PricingRule):
    """The utility's half. It sees only totals."""

    Options = GradientOptions

    def first(self):
        supply = self.supply
        # How far the price would move if every home drew 1 kW more, and never quite zero.
        sensitivity = max(supply.slope.max() * self.homes, 0.1 * supply.price_per_kwh.std(), 1e-6)
        self.signals = {"stiffness": self.options.caution * sensitivity}
        self.rate = sensitivity / self.homes / 2
        self.toll_per_kwh = np.zeros_like(supply.price_per_kwh)
        return Quote(supply.price_per_kwh, numbers=self.signals)

    def next(self, totals, standing):
        # The toll rises while a slot is over the feeder's limit, less a margin, and falls if not.
        excess_kw = totals.load_kw - 0.998 * self.supply.limits.highest_kw
        self.toll_per_kwh = np.maximum(0, self.toll_per_kwh + self.rate * excess_kw)
        price_per_kwh = self.supply.marginal_per_kwh(totals.load_kw) + self.toll_per_kwh
        return Quote(price_per_kwh, numbers=self.signals)


class GradientResponse(Response):
    """The home's half: the cheapest plan that is not far from its last."""

    values = None

    def respond(self, offer):
        planner = self.planner
        last = planner.fallback if self.values is None else self.values
        stiffness = np.full(self.horizon.slots, offer.numbers["stiffness"])
        found = planner.cheapest_near(offer.price_per_kwh, planner.load_kw(last), stiffness)
        self.values = last if found is None else found
        return Answer(self.schedule(self.values, offer.price_per_kwh))


Gradient = Mechanism("gradient", GradientPricing, GradientResponse)
