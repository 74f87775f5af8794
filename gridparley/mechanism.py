"""A mechanism is a pair: a pricing rule on the utility and a response on the home."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from gridparley.plugin_guards import guarded_pricing, guarded_response
from gridparley.toml_files import validated
from home_node.responses.base import Response, response_class
from protocol.common import plugins
from protocol.common.errors import InputError, naming
from protocol.horizon import Horizon
from protocol.topics import check_id
from utility_node.market.supply import Supply
from utility_node.pricing.base import BUILT_IN, PricingRule, pricing_rule
from utility_node.rounds.negotiation import NegotiationTask

DEFAULT_MECHANISM = "proximal"


@dataclass(frozen=True)
class Mechanism:
    """A pricing rule for the utility and a response for the homes, under one name.

    `name` is what the announcement calls it: letters, digits, `-` and `_`. `pricing` is a subclass
    of `PricingRule` and `response` a subclass of `Response`. `found_as` is the text by which it was
    looked up, such as `path.py:Name`, and is set for you.
    """

    name: str
    pricing: type[PricingRule]
    response: type[Response]
    found_as: str = field(default="", compare=False, kw_only=True)

    def __post_init__(self) -> None:
        check_id(self.name)
        for half, base in ((self.pricing, PricingRule), (self.response, Response)):
            if not (isinstance(half, type) and issubclass(half, base)):
                raise InputError(
                    f"mechanism {self.name!r}: {half!r} is no subclass of {base.__name__}; "
                    "write Mechanism(name, PricingRule subclass, Response subclass)"
                )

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
    ) -> NegotiationTask:
        """A negotiation by this mechanism over `horizon`, with the costs and limits of `supply`.

        `options` are the rule's keys under `[mechanism]`, and errors in them name `source`. `seed`
        starts all random draws. `max_rounds` and `gap` (a share: 0.001 is 0.1%) override the
        defaults.
        """
        rule, place = self.pricing.variant(options), f"{source}: [mechanism] {self.name}"
        with plugins.blamed(rule.Options):
            checked = validated(rule.Options, options, place)
        with naming(place):
            rounds = rule.rounds_needed(horizon.slots, checked)
        return NegotiationTask(
            horizon, supply, self.name, rule, checked, seed, max_rounds or rounds, gap
        )

    def table(self, task: NegotiationTask) -> dict[str, Any]:
        """The scenario's `[mechanism]` table that asks for `task`."""
        gap = {} if task.gap is None else {"gap": task.gap}
        options = task.options.model_dump(mode="json", by_alias=True, exclude_none=True)
        return {"name": self.found_as or self.name, "max_rounds": task.max_rounds, **gap, **options}


class _Guarded(Mechanism):
    """A third party's mechanism, whose mistakes end the run with an error that names it."""

    def __reduce__(self) -> tuple[Any, ...]:
        # The guards are classes made on the spot, so a worker process makes its own.
        halves = (self.pricing.__bases__[-1], self.response.__bases__[-1])
        return _guarded, (Mechanism(self.name, *halves, found_as=self.found_as),)


def _guarded(mechanism: Mechanism) -> Mechanism:
    pricing, response = mechanism.pricing, mechanism.response
    if isinstance(mechanism, _Guarded) or all(map(plugins.is_built_in, (pricing, response))):
        return mechanism
    halves = (guarded_pricing(pricing), guarded_response(response))
    return _Guarded(mechanism.name, *halves, found_as=mechanism.found_as)


def find_mechanism(name: "str | Mechanism") -> Mechanism:
    """The mechanism with a built-in `name`, an entry point's, or `path.py:Name`."""
    if isinstance(name, Mechanism):
        return _guarded(name)
    if plugins.is_reference(name) and isinstance(found := plugins.load_reference(name), Mechanism):
        return _guarded(replace(found, found_as=name))
    short = re.sub(r"[^A-Za-z0-9_-]", "_", name.rpartition(":")[2])[:64]
    return _guarded(Mechanism(short, pricing_rule(name), response_class(name), found_as=name))


def distinct_mechanisms(names: Iterable["str | Mechanism"]) -> dict[str, Mechanism]:
    """Each of these mechanisms once, by its name."""
    found: dict[str, Mechanism] = {}
    for mechanism in map(find_mechanism, names):
        if found.setdefault(mechanism.name, mechanism) != mechanism:
            raise InputError(f"two different mechanisms are named {mechanism.name!r}; rename one")
    return found


def known_mechanisms() -> list[str]:
    """The names of the built-in mechanisms and of the installed ones."""
    return list(dict.fromkeys([*BUILT_IN, *plugins.installed("gridparley.mechanisms")]))
