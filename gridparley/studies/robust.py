"""Liang's section 2.5: what deferral saves, and bounds on it as prices vary more."""

import numpy as np

from gridparley.studies import LIANG, Progress
from gridparley.studies import robust_day as day
from gridparley.studies.outcome import (
    Claim,
    Evidence,
    FigureComparison,
    Plot,
    StudyOutcome,
    StudyTable,
    Tolerance,
)
from home_node.methods.deferral import disutility_bounds as bounds
from home_node.methods.deferral.all_or_nothing import frontier, schedule
from home_node.methods.deferral.robust_schedule import robust_schedule
from protocol.common.arrays import Floats

_VARIATIONS = np.arange(7) / 2
_BUDGET_HOURS = 6
_ROUNDING = 1e-9
_NOTES = (
    "The paper's loads and prices are not printed, so Tables 2.3 and 2.4 cannot be reproduced. "
    "Our day has its appliances' powers and discomfort rate, and made-up hours and prices.",
    f"The robust schedule guards against a rise of one deviation in any {_BUDGET_HOURS} hours.",
)


def run(seed: int, progress: Progress) -> StudyOutcome:
    demand, price, wait_cost = day.demand_kwh(), day.mean_price_per_kwh(), day.WAIT_COST_PER_KWH
    year = day.draw_year(np.random.default_rng(seed))
    progress(f"bounds at {len(_VARIATIONS)} spreads of price")
    by_spread = _series([_bounds(day.with_variation(year, by), wait_cost) for by in _VARIATIONS])
    progress("the discomfort rate, and the frontier")
    rates, usual_year = np.linspace(0.005, 0.05, 10), day.with_variation(year, 1)
    by_rate = _series([_bounds(usual_year, rate) for rate in rates])
    corners = [corner.schedule for corner in frontier(price, demand, 1)]
    flat = np.full(day.HOURS, price.mean())
    savings = [1 - schedule(p, demand, wait_cost).bill / float(p @ demand) for p in (flat, price)]
    best, year_mean, worst, robust = (
        by_spread[name] for name in ("best case", "the year", "worst case", "robust")
    )
    nothing, no_less, no_more = Tolerance.around(0, _ROUNDING), Tolerance(0), Tolerance(most=0)
    claims: list[Claim] = [
        ("bill saved at a flat price (%)", 0, 100 * savings[0], nothing),
        ("bill saved at varying prices (%)", 13.3, 100 * savings[1], Tolerance(least=1)),
        ("worst less best case at λ = 0", 0, worst[0] - best[0], nothing),
        ("least of the year less the best case", 0.7723, (year_mean - best)[1:].min(), no_less),
        ("least of the worst case less the year", 0.0548, (worst - year_mean)[1:].min(), no_less),
        ("least rise of the robust value with λ", "it rises", np.diff(robust).min(), no_less),
        (
            "most rise of the bounds' gap with discomfort",
            "it narrows",
            np.diff(by_rate["worst case"] - by_rate["best case"]).max(),
            no_more,
        ),
    ]
    rows = np.column_stack([_VARIATIONS, *by_spread.values()]).tolist()
    bills = {"bill": [each.bill for each in corners]}
    waits = [each.discomfort for each in corners]
    return StudyOutcome(
        f"{LIANG}, section 2.5",
        [FigureComparison(*claim, Evidence.OWN_SETUP) for claim in claims],
        _NOTES,
        [StudyTable("bounds", "Disutility of a day, as in Table 2.4", ["λ", *by_spread], rows)],
        [
            Plot("spread", "Figure 2.4", "λ", "disutility", _VARIATIONS, by_spread),
            Plot("rate", "Figure 2.5", "discomfort per kWh and hour", "disutility", rates, by_rate),
            Plot("frontier", "The frontier", "waiting (kWh hours)", "bill", waits, bills),
        ],
    )


def _series(rows: list[dict[str, float]]) -> dict[str, Floats]:
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _bounds(year: Floats, wait_cost: float) -> dict[str, float]:
    demand, mean, deviation = day.demand_kwh(), year.mean(axis=0), year.std(axis=0)
    guarded = robust_schedule(mean, demand, wait_cost, deviation, _BUDGET_HOURS)
    return {
        "best case": bounds.best_case_normal(mean, deviation, demand, wait_cost),
        "the year": bounds.mean_disutility(year, demand, wait_cost),
        "worst case": bounds.worst_case(mean, demand, wait_cost),
        "robust": guarded.worst_disutility,
    }
