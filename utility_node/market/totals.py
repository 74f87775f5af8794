"""The sum of the members' plans: all that a pricing rule or the certificate ever sees."""

import hashlib
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain

import numpy as np

from protocol import signals
from protocol.common.arrays import Floats
from protocol.messages import (
    MAX_EXTRAS,
    MAX_NAMED,
    MAX_NUMBER,
    Aggregate,
    HomePrice,
    Overload,
    Price,
    Report,
    Section,
    in_milliwatts,
)
from protocol.topics import UTILITY
from utility_node.market.limits import Limits

_FINGERPRINTS = 2**48
_SOLVER_TOLERANCE = 1e-4
_MOST_SECTION_NUMBERS = 40_000  # under half of the largest message


@dataclass(frozen=True)
class LimitedGroup:
    """The feeder or an aggregator: its limits, and the sums of the homes below it."""

    name: str
    limits: Limits
    load_kw: Floats
    profiles: Mapping[str, Floats]

    @classmethod
    def of(cls, section: Section) -> "LimitedGroup":
        """The group that an aggregator has described."""
        limits_kw = np.array([section.lowest_kw, section.highest_kw])
        limits_kw[np.abs(limits_kw) >= MAX_NUMBER] *= np.inf
        profiles = {name: np.array(values) for name, values in section.profiles.items()}
        return cls(section.group, Limits(*limits_kw), np.array(section.load_kw), profiles)

    @property
    def relaxed_kw(self) -> Floats:
        """The load that is being negotiated, which the plans on offer may differ from."""
        return self.load_kw + self.profiles.get(signals.RELAXED_KW, 0.0)


@dataclass(frozen=True)
class Totals:
    """The sums of the homes' answers in one round.

    - `round` counts from 1. `homes` have a plan in the sums, and `answered` of them sent it in this
      round.
    - `load_kw` is the total load by slot, and `own_cost` the money for wear, fees and discomfort.
    - `numbers` and `profiles` are the mechanism's own signals, summed by name over this round's
      answers.
    - `on_off` says whether any home has a device that cannot run at part power.
    - `bound` (money) and `probe` (weighted kW) are the homes' terms of the dual bound and of the
      Farkas certificate, or None if they were not asked for.
    - `left_out` names the members whose plans those terms take as fixed, and `held` is a
      fingerprint of these plans. `roster` is a fingerprint of the counted homes.
    - `overloads` has the excess of each aggregator below that is outside its limits, and
      `sections` the limits and the sums of each one that has said what they are.
    - `reports` has each direct member's latest message, and `false_bounds` counts those whose own
      plan disproves their term.
    """

    round: int
    reports: Mapping[str, Report]  # each member's latest, which for some is of an earlier round
    load_kw: Floats
    own_cost: float
    homes: int
    answered: int
    on_off: bool
    bound: float | None
    probe: float | None
    numbers: Mapping[str, float]
    profiles: Mapping[str, Floats]
    roster: int
    held: int
    left_out: list[str]
    overloads: list[Overload]
    false_bounds: int = 0
    sections: list[Section] = field(default_factory=list)

    def profile(self, name: str) -> Floats:
        """The summed profile called `name`; zeros if no home sent it."""
        return self.profiles.get(name, np.zeros(len(self.load_kw)))

    @property
    def relaxed_cost(self) -> float:
        """The homes' own cost in the plans that are being negotiated."""
        return self.own_cost + self.numbers.get(signals.RELAXED_COST, 0)

    def steadied(self) -> "Totals":
        """These totals without the last digits of their sums, which depend on the layout."""
        numbers = {name: steadied(value) for name, value in self.numbers.items()}
        return replace(self, own_cost=steadied(self.own_cost), numbers=numbers)

    def groups(self, limits: Limits) -> list[LimitedGroup]:
        """The whole neighbourhood under the feeder's `limits`, and then each of the sections."""
        return [LimitedGroup(UTILITY, limits, self.load_kw, self.profiles), *self._sections]

    @cached_property
    def _sections(self) -> list[LimitedGroup]:
        return [LimitedGroup.of(section) for section in self.sections]

    @property
    def hidden_overloads(self) -> list[Overload]:
        """The overloads of groups that have no section, as behind an aggregator of release 0.1."""
        known = {section.group for section in self.sections}
        return [overload for overload in self.overloads if overload.group not in known]

    @cached_property
    def rounds_used(self) -> frozenset[int]:
        """The rounds that the members' plans in these sums come from."""
        return frozenset(report.round for report in self.reports.values())


def add_up(reports: Mapping[str, Report], price: Price, slot_hours: float) -> Totals:
    """Sum the reports for a round.

    A member that gave no true term for the bound or the probe is held at its plan: its term is
    that plan's, so the certificate is about the others and names it as left out.
    """
    flat_kw = np.fromiter(chain.from_iterable(each.load_kw for each in reports.values()), float)
    loads_kw = flat_kw.reshape(len(reports), len(price.price_per_kwh))
    bound_weights, probe_weights = _weights(price, slot_hours)
    bounds, probes, left_out, overloads = [], [], [], []
    homes = answered = roster = held = false_bounds = 0
    energy_costs, weighted_loads_kw = (loads_kw @ bound_weights), (loads_kw @ probe_weights)
    common_weights = bound_weights, probe_weights
    rows = zip(
        reports.items(), loads_kw, energy_costs.tolist(), weighted_loads_kw.tolist(), strict=True
    )
    for (name, report), load_kw, energy_cost, weighted_kw in rows:
        below = report if isinstance(report, Aggregate) else None
        is_fresh = report.round == price.round
        homes += below.homes if below else 1
        answered += is_fresh * (below.answered if below else 1)
        roster += _fingerprint(f"{name}/{report.instance}") + (below.roster if below else 0)
        overloads += below.overloads if below else []
        has_terms = is_fresh and _gave_terms(report, price)
        if price.home_prices is not None:
            own = price.home_prices.get(name)
            has_terms &= own is not None
            bound_weights, probe_weights = _weights(own, slot_hours) if own else common_weights
            energy_cost, weighted_kw = bound_weights @ load_kw, probe_weights @ load_kw
        bill = report.own_cost + energy_cost
        # An aggregator's terms hold within its limits, which its plan may still be outside.
        is_false = (has_terms and below is None) and (
            _exceeds(report.bound, bill, bound_weights, load_kw)
            or _exceeds(report.probe, weighted_kw, probe_weights, load_kw)
        )
        false_bounds += is_false
        if has_terms and not is_false:
            bounds.append(report.bound or 0.0)
            probes.append(report.probe or 0.0)
            held += below.held if below else 0
            left_out += below.left_out if below else []
        else:
            bounds.append(bill)
            probes.append(weighted_kw)
            held += _fingerprint(f"{name}/{report.own_cost}/{report.load_kw}")
            left_out.append(name)
    # A silent member's plan stands, but its old signals would steer the prices for ever.
    fresh = [report for report in reports.values() if report.round == price.round]
    return Totals(
        round=price.round,
        reports=dict(reports),
        load_kw=in_milliwatts(loads_kw.sum(axis=0)),
        own_cost=math.fsum(report.own_cost for report in reports.values()),
        homes=homes,
        answered=answered,
        on_off=any(report.on_off for report in reports.values()),
        bound=math.fsum(bounds) if price.bound_price_per_kwh else None,
        probe=math.fsum(probes) if price.probe_weights else None,
        numbers={
            key: math.fsum(report.numbers.get(key, 0) for report in fresh)
            for key in _common_keys([report.numbers for report in fresh])
        },
        profiles={
            key: in_milliwatts(
                np.sum([r.profiles[key] for r in fresh if key in r.profiles], axis=0)
            )
            for key in _common_keys([report.profiles for report in fresh])
        },
        roster=roster % _FINGERPRINTS,
        held=held % _FINGERPRINTS,
        left_out=sorted(left_out),
        overloads=overloads[: MAX_NAMED - 1],
        false_bounds=false_bounds,
        sections=_sections(reports.values(), price.round),
    )


def steadied(value: float) -> float:
    """A sum to nine digits, which are the same in whatever order its terms were added."""
    mantissa, exponent = math.frexp(value)
    return math.ldexp(round(mantissa * 2**30), exponent - 30)


def fitting(sections: list[Section]) -> list[Section]:
    """As many of these sections as one message has room for."""
    sizes = np.cumsum([(3 + len(each.profiles)) * len(each.load_kw) for each in sections])
    return sections[: min(int(np.searchsorted(sizes, _MOST_SECTION_NUMBERS)), MAX_NAMED)]


def _sections(reports: Iterable[Report], round_number: int) -> list[Section]:
    sections = [
        section if report.round == round_number else section.model_copy(update={"profiles": {}})
        for report in reports
        if isinstance(report, Aggregate)
        for section in report.sections or ()
    ]
    return fitting(sorted(sections, key=lambda section: section.group))


def _weights(price: Price | HomePrice, slot_hours: float) -> tuple[Floats, Floats]:
    """What a kW in each slot adds to the bound's term, and to the probe's."""
    for_bound = slot_hours * np.array(price.bound_price_per_kwh or price.price_per_kwh)
    return for_bound, np.array(price.probe_weights or np.zeros(len(for_bound)))


def _gave_terms(report: Report, price: Price) -> bool:
    """After an aggregator's restart, an answer may be to another local price than this one."""
    return (
        (price.bound_price_per_kwh is None or report.bound is not None)
        and (price.probe_weights is None or report.probe is not None)
        and report.asker in (None, price.asker)
    )


def _exceeds(least: float | None, reached: float, weights: Floats, load_kw: Floats) -> bool:
    if least is None or least <= reached:
        return False
    size = abs(reached) + float(np.abs(weights) @ (np.abs(load_kw) + 1))
    return least - reached > _SOLVER_TOLERANCE * size


def _common_keys(tables: list[Mapping[str, object]]) -> list[str]:
    # One home's invented keys must not crowd out those that the mechanism uses.
    counts = Counter(key for table in tables for key in table)
    return [key for key, _ in counts.most_common(MAX_EXTRAS)]


def _fingerprint(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=6).digest())
