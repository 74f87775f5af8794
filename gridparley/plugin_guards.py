"""Watch over a third party's mechanism.

On the wire a malformed price or plan is only counted and ignored, and the round then waits for its
deadline. These subclasses stop at once instead, with an error that names the class.
"""

import json
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from home_node.home import Home
from home_node.optimisation.solvers.linear import SolverError
from home_node.planning.schedule import HomeSchedule
from home_node.responses.base import Answer, Offer, Response
from protocol.common.errors import InputError
from protocol.common.plugins import blamed
from protocol.messages import MAX_EXTRAS
from protocol.topics import check_id
from utility_node.pricing.base import PricingRule, Quote


@cache
def guarded_pricing(rule: Any) -> type[PricingRule]:
    """A subclass of the pricing rule that checks what each of its methods returns."""

    class Guarded(rule):  # type: ignore[misc]
        def __init__(self, supply: Any, homes: int, options: Any) -> None:
            self._guarded_slots = len(supply.price_per_kwh)
            with blamed(rule):
                super().__init__(supply, homes, options)

        @classmethod
        def rounds_needed(cls, slots: int, options: Any) -> int:
            with blamed(rule):
                return int(super().rounds_needed(slots, options))

        def first(self) -> Quote:
            with blamed(rule):
                return _checked_quote(super().first(), self._guarded_slots)

        def first_after(self, precedent: Any) -> Quote:
            with blamed(rule):
                return _checked_quote(super().first_after(precedent), self._guarded_slots)

        def next(self, totals: Any, standing: Any) -> Quote | None:
            with blamed(rule):
                quote = super().next(totals, standing)
                return None if quote is None else _checked_quote(quote, self._guarded_slots)

        def final_price_per_kwh(self, posted_per_kwh: Any, load_kw: Any) -> Any:
            with blamed(rule):
                final = super().final_price_per_kwh(posted_per_kwh, load_kw)
                _check_slots({"the final price": final}, self._guarded_slots)
                return final

        def details(self) -> Any:
            with blamed(rule):
                return json.loads(json.dumps(dict(super().details()), default=_listed))

    return _refusing_abstract(Guarded, rule)


@cache
def guarded_response(response: Any) -> type[Response]:
    """A subclass of the response that checks each of its answers."""

    class Guarded(response):  # type: ignore[misc]
        def __init__(self, home: Home, horizon: Any, seed: Any) -> None:
            self._guarded_slots = horizon.slots
            with blamed(response, SolverError):
                super().__init__(home, horizon, seed)

        @classmethod
        def misfit(cls, homes: Sequence[Home]) -> Any:
            with blamed(response):
                return super().misfit(homes)

        def recall(self, load_kw: Any) -> None:
            with blamed(response):
                super().recall(load_kw)

        def respond(self, offer: Offer) -> Answer:
            with blamed(response, SolverError):
                return _checked_answer(super().respond(offer), self._guarded_slots)

    return _refusing_abstract(Guarded, response)


def _refusing_abstract(guarded: type, original: Any) -> type:
    if missing := sorted(original.__abstractmethods__):
        raise InputError(f"the plugin {original.__name__} lacks {missing[0]}(); define that method")
    return guarded


def _checked_quote(quote: object, slots: int) -> Quote:
    if not isinstance(quote, Quote):
        raise TypeError(f"it returned {type(quote).__name__}, and must return a Quote")
    optional = {"bound_price_per_kwh": quote.bound_price_per_kwh, "supply_kw": quote.supply_kw}
    given = {name: values for name, values in optional.items() if values is not None}
    _check_slots({"price_per_kwh": quote.price_per_kwh, **given}, slots)
    _check_signals(quote.numbers, quote.profiles, slots)
    return quote


def _checked_answer(answer: object, slots: int) -> Answer:
    if not (isinstance(answer, Answer) and isinstance(answer.schedule, HomeSchedule)):
        raise TypeError("respond() must return Answer(self.schedule(values, price_per_kwh))")
    _check_slots({"the plan's load": answer.schedule.load_kw}, slots)
    if not np.isfinite(answer.schedule.own_cost):
        raise ValueError("the plan's own cost is not a finite number")
    _check_signals(answer.numbers, answer.profiles, slots)
    return answer


def _check_signals(numbers: Mapping[str, Any], profiles: Mapping[str, Any], slots: int) -> None:
    if max(len(numbers), len(profiles)) > MAX_EXTRAS:
        raise ValueError(f"there may be at most {MAX_EXTRAS} numbers, and as many profiles")
    for name in (*numbers, *profiles):
        try:
            check_id(name)
        except InputError as error:
            raise ValueError(f"the name of a number or profile: {error}") from None
    for name, value in numbers.items():
        if not np.isfinite(float(value)):
            raise ValueError(f"the number {name} is {value}, and must be finite")
    _check_slots(profiles, slots)


def _check_slots(arrays: Mapping[str, Any], slots: int) -> None:
    for name, values in arrays.items():
        if np.shape(values) != (slots,) or not np.isfinite(values).all():
            raise ValueError(f"{name} must be {slots} finite numbers, one for each slot")


def _listed(value: object) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"details() holds a {type(value).__name__}, which JSON cannot")
