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
    "optar": "home_node.responses.optar:OptarResponse",
    "iterative-lp": "home_node.responses.iterative_lp:IterativeLpResponse",
    "decentralized": "home_node.responses.decentralized:DecentralizedResponse",
    "threshold": "home_node.responses.threshold:ThresholdResponse",
    "uniform": "home_node.responses.uniform:UniformResponse",
}


@dataclass(frozen=True, slots=True)
class Offer:
    """One round's prices and signals, as a home gets them."""

    round: int
    price_per_kwh: Floats
    numbers: Mapping[str, float]
    profiles: Mapping[str, Floats]
    is_thorough: bool = False  # progress is slow, so an integer solve is worth its time

    @staticmethod
    def of(price: Price) -> "Offer":
        """The homes of a shard get the same message, and share one read-only offer."""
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
    """A plan that can be carried out, and any figures that the pricing rule wants summed."""

    schedule: HomeSchedule
    numbers: Mapping[str, float] = field(default_factory=dict)
    profiles: Mapping[str, Floats] = field(default_factory=dict)


class Response(ABC):
    """The home's half of a mechanism. One lives for one negotiation."""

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
        """What these homes lack for the mechanism, and the remedy; None if it fits."""
        return None

    def recall(self, load_kw: Floats) -> None:  # noqa: B027 - most responses start cold
        """Before the first round: the last committed load, laid over this horizon's slots."""

    @abstractmethod
    def respond(self, offer: Offer) -> Answer: ...

    def schedule(self, values: Floats, price_per_kwh: Floats) -> HomeSchedule:
        """The schedule of a plan from the planner, consolidated if it breaks an on/off rule."""
        program = self.planner.program
        if program.switching.broken_by(values):
            # Stiff enough that the nearest real plan wins, whatever the prices.
            stiffness = 1e3 * (np.abs(price_per_kwh).max() or 1.0) / program.swing_kw.max()
            consolidator = Consolidator(
                self.planner, self.rng, price_per_kwh, np.full(program.slots, stiffness)
            )
            values = consolidator.settle(values).values
        return schedule_of(program, values)


def response_class(name: str) -> type[Response]:
    found = plugins.find(name, "mechanism", BUILT_IN)
    response = getattr(found, "response", found)
    if not (isinstance(response, type) and issubclass(response, Response)):
        raise InputError(f"{name} is not a mechanism; its `response` must be a Response class")
    return response
