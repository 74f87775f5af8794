"""OpTar against a uniform price over 5,000 days: Figures 6 to 8 and Table I."""

import statistics
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridparley.studies import Progress
from gridparley.studies.outcome import (
    Cell,
    Evidence,
    FigureComparison,
    Plot,
    StudyOutcome,
    StudyTable,
    Tolerance,
)
from gridparley.studies.setups.optar_users import BASES, DAYS, Conditions, Days, equilibrium, play

_TABLE_I = {"OpTar": (0.9892, 1.3557, 1.2873), "uniform": (1.0191, 1.4295, 1.4798)}
_SPANS = {
    "first half": slice(DAYS // 2),
    "second half": slice(DAYS // 2, None),
    "whole run": slice(None),
}
_REPEATS = 4
_NOTES = (
    "The users' weights and the supply's Markov chain are only plotted in the paper. The weights' "
    "levels follow from Table I; their placement was fitted with the published gain in view.",
    "The published gain of 17-28% is read as the running means at half time and at the end.",
    "The paper shows one run. Its error is its rounding, plus twice the standard deviation of "
    f"{_REPEATS} runs of ours.",
)
_PLACEMENT = (
    "The paper only plots where each type's weights lie in the day. The uniform row does not "
    "depend on that, and is reproduced; under OpTar a type's utility depends on the prices in its "
    "own peak slots, so our fitted placement is the likely cause."
)


def run(seed: int, progress: Progress) -> StudyOutcome:
    """Play the days under both tariffs."""
    rng, repeats = np.random.default_rng(seed), []
    for number in range(1, _REPEATS + 1):
        progress(f"{DAYS:,} days under OpTar and under a uniform price, run {number}")
        conditions = Conditions.draw(rng)
        repeats.append({"OpTar": play(conditions), "uniform": play(conditions, uniform_price=1)})
    schemes = repeats[0]
    welfare = {
        span: [days.welfare[part].mean() for days in schemes.values()]
        for span, part in _SPANS.items()
    }
    gains = {span: _gain(schemes, span) for span in _SPANS}
    comparisons = list(_table_i(repeats))
    comparisons += [
        FigureComparison(
            f"gain, {span} (%)",
            gain,
            gains[span],
            Evidence.FITTED,
            error=0.5 + 2 * statistics.stdev(_gain(each, span) for each in repeats),
            claim="OpTar has the higher welfare",
            claim_range=Tolerance.between(0),
            cause=_PLACEMENT,
        )
        for span, gain in (("first half", 17), ("whole run", 28))
    ]
    comparisons += [
        FigureComparison(
            f"welfare, {span}",
            "Theorem 2",
            welfare[span][0],
            Evidence.FITTED,
            claim=f"at least about W*θ, {least:.2f}",
            claim_range=Tolerance(least),
        )
        for span, (_, least) in zip(_SPANS, map(equilibrium, BASES), strict=False)
    ]
    rows: list[list[Cell]] = [[span, *means, gains[span]] for span, means in welfare.items()]
    return StudyOutcome(
        'Huang et al., "Optimal Smart Grid Tariffs", section VI',
        comparisons,
        _NOTES,
        [StudyTable("welfare", "Mean daily welfare", ["days", *schemes, "gain (%)"], rows)],
        _plots(schemes),
    )


def _gain(schemes: dict[str, Days], span: str) -> float:
    ours, uniform = (days.welfare[_SPANS[span]].mean() for days in schemes.values())
    return float(100 * (ours / uniform - 1))


def _table_i(repeats: list[dict[str, Days]]) -> Iterator[FigureComparison]:
    for name, row in _TABLE_I.items():
        utilities = np.array([schemes[name].utility.mean(axis=0) for schemes in repeats])
        for kind, paper in enumerate(row):
            figure = FigureComparison(
                f"Table I, {name}, type {kind + 1}",
                paper,
                utilities[0, kind],
                Evidence.FITTED,
                error=0.00005 + 2 * utilities[:, kind].std(ddof=1),
            )
            if name == "OpTar":
                figure = replace(figure, cause=_PLACEMENT)
            if name == "OpTar" and kind < 2:  # the paper makes no such claim for type 3
                uniform = repeats[0]["uniform"].utility[:, kind].mean()
                claim_range = Tolerance(0.95 * uniform, uniform)
                figure = replace(figure, claim="over 95% of uniform's", claim_range=claim_range)
            yield figure


def _plots(schemes: dict[str, Days]) -> list[Plot]:
    day = np.arange(1, DAYS + 1)
    running = {name: days.welfare.cumsum() / day for name, days in schemes.items()}
    demands = {name: days.demand[DAYS // 2 - 1] for name, days in schemes.items()}
    tariffs = {f"slot {slot}": schemes["OpTar"].tariff[:, slot - 1] for slot in (1, 6, 15, 20)}
    return [
        Plot("welfare", "Figure 6", "day", "running mean of welfare", day, running),
        Plot("demand", "Figure 7: day 2,500", "slot", "demand", np.arange(1, 25), demands),
        Plot("prices", "Figure 8", "day", "price", day, tariffs),
    ]
