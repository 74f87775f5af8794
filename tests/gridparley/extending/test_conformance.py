import itertools
from dataclasses import replace

import numpy as np
import pytest

import gridparley as gp
from tests.support.environment import ROOT
from tests.support.small_street import street_tables

COUNTER = itertools.count(1)


class Wholesale(gp.PricingRule):
    def first(self):
        return gp.Quote(self.supply.price_per_kwh)

    def next(self, totals, standing):
        return None


class Honest(gp.Response):
    def respond(self, offer):
        return gp.Answer(self.schedule(self.plan(offer.price_per_kwh), offer.price_per_kwh))

    def plan(self, price_per_kwh):
        return self.planner.cheapest(price_per_kwh).values


class SkipsTheCar(Honest):
    def plan(self, price_per_kwh):
        return super().plan(price_per_kwh) / 2


class RemembersOtherRuns(Honest):
    def plan(self, price_per_kwh):
        share = 1 / next(COUNTER)
        return share * self.planner.fallback + (1 - share) * super().plan(price_per_kwh)


class Understates(Honest):
    def respond(self, offer):
        return gp.Answer(replace(super().respond(offer).schedule, own_cost=-1.0))


class Unfinished(gp.Response):
    pass


@pytest.mark.parametrize(
    ("response", "message"),
    [
        (SkipsTheCar, "home 'a' cannot carry out its plan"),
        (RemembersOtherRuns, "gives another plan"),
        (Understates, "other costs than their plans have"),
        (Unfinished, r"Unfinished lacks respond\(\)"),
    ],
)
def test_an_unsound_mechanism_is_caught(response, message):
    scenario = gp.build_scenario(street_tables())
    gp.check_mechanism(gp.Mechanism("honest", Wholesale, Honest), scenario)
    with pytest.raises(AssertionError, match=message):
        gp.check_mechanism(gp.Mechanism("unsound", Wholesale, response), scenario)


def test_the_examples_are_sound():
    gp.check_mechanism(f"{ROOT}/examples/gradient_mechanism.py:Gradient")
    sizes = {"max_kw": 2, "holding_kw": 1, "kwh_per_degree": 1, "initial_c": -20}
    gp.check_device({"kind": f"{ROOT}/examples/freezer_device.py:Freezer", **sizes})


class Pump(gp.Device):
    flaw: str = ""

    def build(self, model):
        upper = np.inf if self.flaw == "unbounded" else 2.0
        cost = next(COUNTER) if self.flaw == "changeable" else 0.0
        alone = 0.0 if self.flaw == "idle" else 0.5
        cost = np.ones(24) if self.flaw == "24 slots" else cost
        power = model.variables(model.slots, upper=upper, cost=cost, uncontrolled=alone)
        if self.flaw != "unplugged":
            model.draw(np.arange(model.slots), power)
        model.constrain([(1.0, power[None, :])], at_least=4)


@pytest.mark.parametrize(
    ("flaw", "message"),
    [
        ("unbounded", "its power has no bounds"),
        ("changeable", "different problems"),
        ("idle", "no-control baseline is wrong"),
        ("unplugged", "draws no power"),
        ("24 slots", "Pump failed: ValueError"),
    ],
)
def test_an_unsound_device_is_caught(flaw, message):
    gp.check_device(Pump())
    with pytest.raises(AssertionError, match=message):
        gp.check_device(Pump(flaw=flaw))
