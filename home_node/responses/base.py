"""What a response is, and how a mechanism's name finds it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType

import numpy as np

from home_node.home import Home
from home_node.planning.consolidation import Consolidator
from home_node.planning.planner import Planner
from home_node.planning.schedule import HomeSchedule, schedule_of
from protocol.common import plugins
from protocol.common.arrays import Floats
from protocol.common.errors import InputError
from protocol.horizon import Horizon
from protocol.messages import Price

BUILT_IN = {
    "proximal": "home_node.responses.proximal:ProximalResponse",
    "optar": "home_node.responses.averaging:OptarResponse",
    "iterative-lp": "home_node.responses.averaging:IterativeLpResponse",
    "decentralized": "home_node.responses.decentralized:DecentralizedResponse",
    "threshold": "home_node.responses.threshold:ThresholdResponse",
    "uniform": "home_node.responses.tariffs:TariffResponse",
    "time-of-use": "home_node.responses.tariffs:TariffResponse",
    "critical-peak": "home_node.responses.tariffs:TariffResponse",
    "capacity-charge": "home_node.responses.tariffs:CapacityChargeResponse",
    "optar-daily": "home_node.responses.tariffs:TariffResponse",
}


@dataclass(frozen=True, slots=True)
class Offer:
    """One round's prices and signals as a home gets them: the home's view of a `Quote`.

    `round` counts from 1, and `price_per_kwh` has one price for each slot. `numbers` and `profiles`
    are the pricing rule's signals by name. `is_thorough` says that progress is slow, so that an
    integer solve is worth its time. All of it is read-only.
    """

    round: int
    price_per_kwh: Floats
    numbers: Mapping[str, float]
    profiles: Mapping[str, Floats]
    is_thorough: bool = False

    @staticmethod
    def of(price: Price) -> "Offer":
        """The offer in the message `price`. The homes of one process share it."""
        global _latest_offer
        if (latest := _latest_offer) is None or latest[0] is not price:
            profiles = {name: _read_only(values) for name, values in price.profiles.items()}
            signals = (MappingProxyType(price.numbers), MappingProxyType(profiles))
            offer = Offer(price.round, _read_only(price.price_per_kwh), *signals, price.exact_bound)
            _latest_offer = latest = price, offer
        return latest[1]


_latest_offer: tuple[Price, Offer] | None = None


def _read_only(values: list[float]) -> Floats:
    array = np.array(values)
    array.flags.writeable = False
    return array


@dataclass(frozen=True, slots=True)
class Answer:
    """A home's reply to an offer.

    `schedule` is a plan that can be carried out, as `Response.schedule` makes it. `numbers` (single
    numbers) and `profiles` (arrays by slot) are summed by name on their way to the pricing rule. A
    name that ends in `_kw` is checked against the home's connection size.
    """

    schedule: HomeSchedule
    numbers: Mapping[str, float] = field(default_factory=dict)
    profiles: Mapping[str, Floats] = field(default_factory=dict)


class Response(ABC):
    """The home's half of a mechanism: it solves the home's subproblem. One lives for one
    negotiation.

    `home` has the devices, `horizon` the slots, and `seed` starts `rng`. `planner` answers
    questions about the home's plans.
    """

    def __init__(self, home: Home, horizon: Horizon, seed: tuple[int, ...]) -> None:
        self.home = home
        self.horizon = horizon
        self.planner = Planner(home, horizon)
        self._seed = seed

    @cached_property
    def rng(self) -> np.random.Generator:
        """The home's own draws: the same for the same seed and id, wherever it runs."""
        return np.random.default_rng(self._seed)

    @classmethod
    def misfit(cls, homes: Sequence[Home]) -> str | None:
        """Why the mechanism does not apply to these `homes`, and the remedy; None if it does."""
        return None

    def recall(self, load_kw: Floats) -> None:  # noqa: B027 - most responses start cold
        """Before round 1, take the last committed `load_kw`, laid over this horizon's slots."""

    @abstractmethod
    def respond(self, offer: Offer) -> Answer:
        """The home's plan for this round's `offer`."""

    def schedule(self, values: Floats, price_per_kwh: Floats) -> HomeSchedule:
        """The schedule of the planner's plan `values`, rounded if it breaks an on/off rule.

        `price_per_kwh` decides between real plans that are equally near.
        """
        return schedule_of(self.planner.program, self.nearest_real(values, price_per_kwh))

    def nearest_real(self, values: Floats, price_per_kwh: Floats) -> Floats:
        """A real plan near the relaxed plan `values`; `price_per_kwh` only breaks ties."""
        program = self.planner.program
        if not program.switching.broken_by(values):
            return values
        stiffness = 1e3 * (np.abs(price_per_kwh).max() or 1.0) / program.swing_kw.max()
        by_slot = np.full(program.slots, stiffness)
        return Consolidator(self.planner, self.rng, price_per_kwh, by_slot).settle(
            values, self.planner.box
        )


def response_class(name: str) -> type[Response]:
    """The home's half of the mechanism with this name, entry point or `path.py:Name`."""
    found = plugins.find(name, "mechanism", BUILT_IN)
    response = getattr(found, "response", found)
    if not (isinstance(response, type) and issubclass(response, Response)):
        raise InputError(f"{name} is not a mechanism; its `response` must be a Response class")
    return response
