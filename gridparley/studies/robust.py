"""Liang's section 2.5: what deferral saves, and bounds on it as prices vary more."""

from functools import partial

import numpy as np

from gridparley.studies import LIANG, Progress
from gridparley.studies.outcome import (
    ROUNDING,
    Evidence,
    FigureComparison,
    Plot,
    StudyOutcome,
    StudyTable,
    Tolerance,
)
from gridparley.studies.setups import robust_day as day
from home_node.methods.deferral import disutility_bounds as bounds
from home_node.methods.deferral.all_or_nothing import frontier, schedule
from home_node.methods.deferral.robust_schedule import robust_schedule
from protocol.common.arrays import Floats

_VARIATIONS = np.arange(7) / 2
_BUDGET_HOURS = 6
_NOTES = (
    "The paper's loads and prices are not printed, so Tables 2.3 and 2.4 cannot be reproduced. "
    "Our day has its appliances' powers and discomfort rate, and made-up hours and prices.",
    f"The robust schedule guards against a rise of one deviation in any {_BUDGET_HOURS} hours.",
)
_OUR_DAY = (
    "The day and the prices are ours. Our load lies in the dear hours: with no control it costs "
    "{ours:.2f} of the flat price's bill, where the paper's costs 0.92, so there is more to save. "
    "With three quarters of our swing in price the saving is {most:.0f}%, and with half of it, "
    "{half:.0f}%."
)
_OUR_YEAR = "The gaps are in money, and follow from the year of prices, which is ours."


def run(seed: int, progress: Progress) -> StudyOutcome:
    """Schedule the day, and bound its cost over a year of prices."""
    demand, price, wait_cost = day.demand_kwh(), day.mean_price_per_kwh(), day.WAIT_COST_PER_KWH
    year = day.draw_year(np.random.default_rng(seed))
    progress(f"bounds at {len(_VARIATIONS)} spreads of price")
    by_spread = _series([_bounds(day.with_variation(year, by), wait_cost) for by in _VARIATIONS])
    progress("the discomfort rate, and the frontier")
    rates, usual_year = np.linspace(0.005, 0.05, 10), day.with_variation(year, 1)
    by_rate = _series([_bounds(usual_year, rate) for rate in rates])
    corners = [corner.schedule for corner in frontier(price, demand, 1)]
    flat, half, most, full = (
        100 * (1 - schedule(prices, demand, wait_cost).bill / float(prices @ demand))
        for prices in (price.mean() + swing * (price - price.mean()) for swing in (0, 0.5, 0.75, 1))
    )
    why = _OUR_DAY.format(ours=price @ demand / (price.mean() * demand.sum()), most=most, half=half)
    best, year_mean, worst, robust = (
        by_spread[name] for name in ("best case", "the year", "worst case", "robust")
    )
    figure = partial(FigureComparison, standing=Evidence.OWN_SETUP)
    positive = partial(figure, claim_range=Tolerance.between(0))
    bounded = partial(positive, error=0.0001, claim="the bound holds", cause=_OUR_YEAR)
    # These are zero for any data, so they test the claim and reproduce nothing.
    by_construction = partial(figure, claim="it is zero", claim_range=Tolerance.around(0, ROUNDING))
    comparisons = [
        by_construction("bill saved at a flat price (%)", 0, flat),
        positive(
            "bill saved at varying prices (%)", 13.3, full, error=0.05, claim="it saves", cause=why
        ),
        figure(
            "bill saved at random prices (%)",
            17.1,
            None,
            cause="Table 2.3's worst-case prices are not printed, and are not those of Table 2.4.",
        ),
        by_construction("worst less best case at λ = 0", 0, worst[0] - best[0]),
        bounded("least of the year less the best case", 0.7723, (year_mean - best)[1:].min()),
        bounded("least of the worst case less the year", 0.0548, (worst - year_mean)[1:].min()),
        positive("least rise of the robust value with λ", "it rises", np.diff(robust).min()),
        figure(
            "most rise of the bounds' gap with discomfort",
            "it narrows",
            np.diff(by_rate["worst case"] - by_rate["best case"]).max(),
            claim_range=Tolerance.between(below=0),
        ),
    ]
    rows = np.column_stack([_VARIATIONS, *by_spread.values()]).tolist()
    bills = {"bill": [each.bill for each in corners]}
    waits = [each.discomfort for each in corners]
    return StudyOutcome(
        f"{LIANG}, section 2.5",
        comparisons,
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
