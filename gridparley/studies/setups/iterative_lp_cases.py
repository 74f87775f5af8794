"""The three experiments of Kanakakis et al., section V. Loads are in Wh."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from gridparley.scenario.resolve import build_scenario
from gridparley.studies.loops import iterate_lp
from gridparley.testbed.central.solve import solve_central
from home_node.methods.linearisation import Households, Loads
from protocol.common.arrays import Floats
from utility_node.methods.marginal_pricing import QuadraticCost

ROUNDS, SLOTS, CAP_WH = 200, 8, 350.0
_IS_NIGHT = np.arange(SLOTS) >= 4
_FIRST_HOUSEHOLD = (10102, 1548, 2416, (3865, 3818, 3823, 3845))  # Table I's


@dataclass(frozen=True)
class Course:
    """The course of one experiment. Each array is first by round."""

    price: Floats  # then by slot; that of the round's load
    welfare: Floats
    first_benefits: Floats  # of household 1: the shiftable load, and lighting in slots 5 and 8
    last: Loads


@dataclass(frozen=True)
class Case:
    households: Households
    start: Loads

    @classmethod
    def draw(
        cls, rng: np.random.Generator, count: int, *, late: int = 0, cap_wh: float | None = None
    ) -> "Case":
        """The last `late` households can run their shiftable loads only in slots 7 and 8."""
        weight, least, most = rng.uniform((7700, 1400, 2400), (12320, 1600, 2500), (count, 3)).T
        lighting_weight = _IS_NIGHT * rng.uniform(3800, 3900, (count, SLOTS))
        weight[0], least[0], most[0], lighting_weight[0, _IS_NIGHT] = _FIRST_HOUSEHOLD
        may_run = np.ones((count, SLOTS))
        may_run[count - late :, :6] = 0
        households = Households(
            shiftable_weight=weight,
            shiftable_range=(least, most),
            lighting_weight=lighting_weight,
            lighting_range=(200, 800),
            may_run=may_run,
            cap=cap_wh,
        )
        if cap_wh is None:
            shares = may_run * np.arange(1, SLOTS + 1)
            shiftable = shares * ((least + most) / 2 / shares.sum(axis=1))[:, None]
        else:
            shiftable = np.outer(least, np.where(_IS_NIGHT, 0.07, 0.18))
        lighting_wh = 220.0 if cap_wh else 610.0 if late else 590.0
        return cls(households, Loads(shiftable, np.where(lighting_weight > 0, lighting_wh, 0.0)))

    @property
    def cost(self) -> QuadraticCost:
        return QuadraticCost(1 / (200 * len(self.start.shiftable)), 0.8)

    def iterate(self, consolidating: np.random.Generator | None = None) -> Course:
        """Run the paper's loop, and note what its figures show of each round."""
        rows = []
        for each in iterate_lp(
            self.households, self.cost, self.start, ROUNDS, consolidating=consolidating
        ):
            price, reported = each.price, each.reported
            shiftable, lighting = self.households.utilities(reported)
            lit = lighting[0] - price * reported.lighting[0]
            benefits = (shiftable[0] - price @ reported.shiftable[0], *lit[4::3])
            rows.append((price, each.welfare, benefits))
        prices, welfares, first_benefits = map(np.array, zip(*rows, strict=True))
        return Course(prices, welfares, first_benefits, each.loads)

    def optimum(self) -> tuple[Floats, float]:
        """The prices and welfare of a central solve, which shares no code with the iteration."""
        central = solve_central(build_scenario(self.tables()))
        assert central.load_kw is not None and central.objective is not None
        weights = self.households.shiftable_weight.sum() + self.households.lighting_weight.sum()
        return self.cost.price(1000 * central.load_kw), weights * np.log(1000) - central.objective

    def tables(self) -> dict[str, Any]:
        """The case as a scenario, in kWh and hourly slots."""
        each, homes = self.households, []
        for number, lighting_weight in enumerate(each.lighting_weight):
            least_kwh, most_kwh = each.least_total[number] / 1000, each.most_total[number] / 1000
            shiftable = {"kind": "shiftable", "weight": each.shiftable_weight[number]}
            shiftable |= {"min_kwh": least_kwh, "max_kwh": most_kwh}
            shiftable["max_kw"] = most_kwh * each.may_run[number]
            lighting = {"kind": "elastic", "weight": lighting_weight}
            lighting |= {"min_kw": 0.2 * _IS_NIGHT, "max_kw": 0.8 * _IS_NIGHT}
            limit = {} if each.cap is None else {"import_limit_kw": each.cap / 1000}
            homes.append({"id": f"h{number + 1}", "device": [shiftable, lighting], **limit})
        return {
            "horizon": {"start": datetime(2025, 1, 15), "hours": SLOTS, "slot_minutes": 60},
            "supply": {"price_per_kwh": 1000 * self.cost.b, "slope": 2e6 * self.cost.c},
            "home": homes,
        }
