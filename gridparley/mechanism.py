"""A mechanism is a pair: a pricing rule on the utility and a response on the home."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gridparley.toml_files import validated
from home_node.responses.base import Response, response_class
from protocol import plugins
from protocol.calendar import Horizon
from protocol.topics import check_id
from utility_node.negotiation import Task
from utility_node.pricing.base import BUILT_IN, PricingRule, pricing_rule
from utility_node.supply import Supply

DEFAULT_MECHANISM = "proximal"


@dataclass(frozen=True)
class Mechanism:
    name: str  # what the announcement calls it
    pricing: type[PricingRule]
    response: type[Response]

    def __post_init__(self) -> None:
        check_id(self.name)

    def task(
        self,
        horizon: Horizon,
        supply: Supply,
        options: Mapping[str, Any],
        source: str,
        *,
        seed: int = 0,
        max_rounds: int | None = None,
        gap: float | None = None,
    ) -> Task:
        """A negotiation by this mechanism. `source` names where the options came from."""
        checked = validated(self.pricing.Options, options, f"{source}: [mechanism] {self.name}")
        rounds = max_rounds or self.pricing.rounds_needed(horizon.slots, checked)
        return Task(horizon, supply, self.name, self.pricing, checked, seed, rounds, gap)


def find_mechanism(name: "str | Mechanism") -> Mechanism:
    """By a built-in name, an entry point's, or `path.py:Name`."""
    if isinstance(name, Mechanism):
        return name
    if plugins.is_reference(name) and isinstance(found := plugins.load_reference(name), Mechanism):
        return found
    short = re.sub(r"[^A-Za-z0-9_-]", "_", name.rpartition(":")[2])[:64]
    return Mechanism(short, pricing_rule(name), response_class(name))


def known_mechanisms() -> list[str]:
    return list(dict.fromkeys([*BUILT_IN, *plugins.installed("gridparley.mechanisms")]))
