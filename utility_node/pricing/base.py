"""What a pricing rule is, and how a mechanism's name finds it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np

from protocol.common import plugins
from protocol.common.arrays import Floats
from protocol.common.errors import InputError
from protocol.horizon import Horizon
from protocol.settings import Settings
from utility_node.market.supply import Supply
from utility_node.market.totals import Totals

DEFAULT_MAX_ROUNDS = 200
BUILT_IN = {
    "proximal": "utility_node.pricing.proximal:ProximalPricing",
    "optar": "utility_node.pricing.optar:OptarPricing",
    "iterative-lp": "utility_node.pricing.iterative_lp:IterativeLpPricing",
    "decentralized": "utility_node.pricing.decentralized:DecentralizedPricing",
    "threshold": "utility_node.pricing.threshold:ThresholdPricing",
    "uniform": "utility_node.pricing.tariffs:UniformPricing",
    "time-of-use": "utility_node.pricing.tariffs:TimeOfUsePricing",
    "critical-peak": "utility_node.pricing.tariffs:CriticalPeakPricing",
    "capacity-charge": "utility_node.pricing.tariffs:CapacityChargePricing",
    "optar-daily": "utility_node.pricing.tariffs:DailyTariffPricing",
}


@dataclass(frozen=True)
class Quote:
    """What the homes are told in one round: the dual variables, and any signals.

    - `price_per_kwh` has one price for each slot.
    - `bound_price_per_kwh` is the best guess at the optimal prices, at which the dual bound is
      taken. By default it is `price_per_kwh`.
    - `numbers` and `profiles` are the mechanism's own signals by name: single numbers, and arrays
      by slot. There may be 32 of each.
    - `supply_kw` is what the utility means to supply in each slot, if the rule has a view. It is
      used only to report the primal residual.
    - With `metered`, homes send no plan, and the totals are of their meters' readings.
    - `bounds` says how the dual bound is taken in this round: with the on/off rules `relaxed`,
      `exact` at the cost of an integer solve in each home, or `none`. If `scheduled`, it is exact
      in every fifth round from the tenth.
    """

    price_per_kwh: Floats
    bound_price_per_kwh: Floats | None = None
    numbers: Mapping[str, float] = field(default_factory=dict)
    profiles: Mapping[str, Floats] = field(default_factory=dict)
    supply_kw: Floats | None = None
    metered: bool = False
    bounds: Literal["scheduled", "relaxed", "exact", "none"] = "scheduled"


@dataclass(frozen=True)
class Standing:
    """Where the negotiation stands after a round.

    `lower_bound` is the best dual bound so far, in money, or None if there is none yet.
    `gap_target` is the relative duality gap at which the run ends (0.001 is 0.1%), and `scale` is
    the amount of money that a gap is a share of. `objective` is the cost of the best plan so far,
    and `overload_kw` the most by which that plan exceeds a limit.
    """

    lower_bound: float | None
    gap_target: float
    scale: float
    objective: float = math.inf
    overload_kw: float = 0.0


@dataclass(frozen=True)
class WarmStart:
    """The load and the congestion price last agreed, laid over this negotiation's slots.

    `location_per_kwh` is each home's own price less the common one, where a network was enforced.
    """

    load_kw: Floats
    congestion_per_kwh: Floats
    location_per_kwh: Mapping[str, Floats] = field(default_factory=dict)


class PricingRule(ABC):
    """The utility's half of a mechanism. It sees totals, and never a single home.

    One lives for one negotiation. `supply` has the costs and limits, `homes` is the number of homes
    expected, and `options` is an instance of the class's `Options`.
    """

    Options: ClassVar[type[Settings]] = Settings  # the keys of the scenario's [mechanism] table
    simulates_time: ClassVar[bool] = False  # rounds stand for slots or days, so no pilot runs it
    seed = 0  # the negotiation's, from before the first quote
    horizon: Horizon  # likewise: its slots and its time zone, for a rule that goes by the clock

    def __init__(self, supply: Supply, homes: int, options: Any) -> None:
        self.supply = supply
        self.homes = homes
        self.options = options

    @cached_property
    def rng(self) -> np.random.Generator:
        """The rule's own random draws, which are the same for the same seed."""
        return np.random.default_rng(self.seed)

    @classmethod
    def variant(cls, options: Mapping[str, Any]) -> "type[PricingRule]":
        """The rule to use with these `options`, which are not yet checked."""
        return cls

    @classmethod
    def rounds_needed(cls, slots: int, options: Any) -> int:
        """The round limit for a horizon of `slots` slots and these checked `options`.

        The user's own limit overrides it. It may refuse the size with InputError.
        """
        return DEFAULT_MAX_ROUNDS

    @abstractmethod
    def first(self) -> Quote:
        """The quote of round 1."""

    def first_after(self, precedent: WarmStart) -> Quote:
        """The quote of round 1 after `precedent`. By default, that of a cold start."""
        return self.first()

    @abstractmethod
    def next(self, totals: Totals, standing: Standing) -> Quote | None:
        """The next round's quote, or None if the rule has nothing more to try.

        `totals` sums the answers to the last quote, and `standing` has the bound so far.
        """

    def final_price_per_kwh(self, posted_per_kwh: Floats, load_kw: Floats) -> Floats:
        """The prices that go with the committed total `load_kw`.

        By default they are `posted_per_kwh`, the prices that brought it about.
        """
        return posted_per_kwh

    @property
    def certifies(self) -> bool:
        """Whether bounds are asked for. If not, the last round's plans are the result."""
        return True

    @property
    def converged_on(self) -> str | None:
        """For a rule that does not certify: what it has reached when `next` returns None."""
        return None

    @property
    def gave_up_because(self) -> str:
        """Why `next` returned None, if that was not convergence."""
        return "the mechanism has no more prices to try"

    @property
    def is_stalled(self) -> bool:
        """Whether `next` returns None because neither the plan nor the bound improves."""
        return False

    def details(self) -> dict[str, Any]:
        """Figures of the rule's own for the result, ready for JSON."""
        return {}


def with_spare_rounds(rounds: int) -> int:
    """A round limit for a rule that needs exactly `rounds`, with some to spare for lost quorums."""
    return rounds + rounds // 10 + 5


def pricing_rule(name: str) -> type[PricingRule]:
    """The utility's half of the mechanism with this name, entry point or `path.py:Name`."""
    found = plugins.find(name, "mechanism", BUILT_IN)
    rule = getattr(found, "pricing", found)
    if not (isinstance(rule, type) and issubclass(rule, PricingRule)):
        raise InputError(f"{name} is not a mechanism; its `pricing` must be a PricingRule class")
    return rule
