"""OpTar against a uniform price over 5,000 days: Figures 6 to 8 and Table I."""

import numpy as np

from gridparley.studies import Progress
from gridparley.studies.optar_users import BASES, DAYS, Conditions, Days, equilibrium, play
from gridparley.studies.outcome import (
    Cell,
    Evidence,
    FigureComparison,
    Plot,
    StudyOutcome,
    StudyTable,
    Tolerance,
)

_TABLE_I = {"OpTar": (0.9892, 1.3557, 1.2873), "uniform": (1.0191, 1.4295, 1.4798)}
_MARGINS = {"OpTar": 0.015, "uniform": 0.0001}
_SPANS = {"first half": slice(DAYS // 2), "second half": slice(DAYS // 2, None)}
_NOTES = (
    "The users' weights and the supply's Markov chain are only plotted in the paper. The weights' "
    "levels follow from Table I; their placement was fitted with the published gain in view.",
    "The published gain of 17-28% is read as the running means at half time and at the end.",
    "Tolerances: the uniform row to its last digit, OpTar's to 0.015, and a gain to 2 points.",
)


def run(seed: int, progress: Progress) -> StudyOutcome:
    conditions = Conditions.draw(np.random.default_rng(seed))
    progress(f"{DAYS:,} days under OpTar")
    schemes = {"OpTar": play(conditions)}
    progress("the same days under a uniform price of 1")
    schemes["uniform"] = play(conditions, uniform_price=1)
    welfare = {
        span: [days.welfare[part].mean() for days in schemes.values()]
        for span, part in (_SPANS | {"whole run": slice(None)}).items()
    }
    gains = {span: 100 * (ours / uniform - 1) for span, (ours, uniform) in welfare.items()}
    comparisons = [
        FigureComparison(
            f"Table I, {name}, type {kind}",
            paper,
            ours,
            Tolerance.around(paper, _MARGINS[name]),
            Evidence.FITTED,
        )
        for name, days in schemes.items()
        for kind, paper, ours in zip((1, 2, 3), _TABLE_I[name], days.utility.mean(0), strict=True)
    ]
    comparisons += [
        FigureComparison(
            f"gain, {span} (%)", gain, gains[span], Tolerance.around(gain, 2), Evidence.FITTED
        )
        for span, gain in (("first half", 17), ("whole run", 28))
    ]
    comparisons += [
        FigureComparison(
            f"welfare, {span}",
            "Theorem 2: about W*θ or more",
            welfare[span][0],
            Tolerance(least=equilibrium(base)[1]),
            Evidence.FITTED,
        )
        for span, base in zip(_SPANS, BASES, strict=True)
    ]
    rows: list[list[Cell]] = [[span, *means, gains[span]] for span, means in welfare.items()]
    return StudyOutcome(
        'Huang et al., "Optimal Smart Grid Tariffs", section VI',
        comparisons,
        _NOTES,
        [StudyTable("welfare", "Mean daily welfare", ["days", *schemes, "gain (%)"], rows)],
        _plots(schemes),
    )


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
