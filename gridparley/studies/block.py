"""Li et al.'s price of anarchy by group size (Figure 7), and the threshold scenarios."""

from functools import partial

import numpy as np

from gridparley.studies import Progress
from gridparley.studies.outcome import (
    ROUNDING,
    Evidence,
    FigureComparison,
    Plot,
    StudyOutcome,
    StudyTable,
    Tolerance,
)
from home_node.methods.blocks.unit_placement import ThresholdTariff, place_units
from home_node.methods.blocks.water_filling import water_fill
from protocol.common.arrays import Floats, Ints

CUSTOMERS, INTERVALS, DRAWS = 20, 24, 1000
SIZES = np.arange(1, CUSTOMERS + 1)
_MERGING = np.array([1, 2, 10, 20])  # each size's groups are unions of the last one's
_THRESHOLD_UNITS = 15
_IS_DAY = (np.arange(INTERVALS) >= 8) & (np.arange(INTERVALS) < 21)
_UNPRINTED = "The load bounds, P0 and ΔP are not printed."
_NOTES = (
    f"Both kinds of our load are uniform on [0, 1], over {DRAWS:,} draws. In the threshold "
    "scenarios P0 = ΔP = 1.",
    "The central problem moves energy between customers, and all of its gain comes from that.",
)
_NOT_MERGED = (
    "The price of anarchy is sure to fall only when groups merge. From one size to the next the "
    "customers are dealt into other groups, and the last group may be small. The figure counts "
    "draws with a rise anywhere from size 1 to 20; the table has only the means of five sizes."
)


def prices_of_anarchy(inflexible: Floats, flexible: Floats) -> Floats:
    """In percent, for each group size."""
    costs = np.array([water_fill(inflexible, flexible, group_size=int(n)).cost for n in SIZES])
    return np.asarray(100 * (costs / costs[-1] - 1))


def run(seed: int, progress: Progress) -> StudyOutcome:
    """Draw the loads, and schedule them."""
    rng = np.random.default_rng(seed)
    progress(f"water-filling in {DRAWS:,} draws")
    draws = rng.random((DRAWS, 2, CUSTOMERS, INTERVALS))
    anarchy = np.array([prices_of_anarchy(*loads) for loads in draws])
    progress("threshold pricing")
    loads = _threshold_loads(rng)
    rises_on_merging = np.diff(anarchy[:, _MERGING - 1]).max()
    day_share = [loads[name][_IS_DAY].sum() / loads[name].sum() for name in ("2", "dynamic")]
    rising = 100 * (np.diff(anarchy) > ROUNDING).any(axis=1).mean()
    claims = [
        ("mean price of anarchy (%)", "above 0", anarchy[:, 0].mean(), Tolerance.between(0)),
        (
            "its largest rise as groups merge",
            "it falls",
            rises_on_merging,
            Tolerance(most=ROUNDING),
        ),
        ("scenario 1: peak (units)", "within 15", loads["1"].max(), Tolerance(0, _THRESHOLD_UNITS)),
        ("scenario 2: spread (units)", "Δl-flat", np.ptp(loads["2"]), Tolerance(0, 1)),
        ("scenario 3: spread (units)", "not flat", np.ptp(loads["3"]), Tolerance(least=2)),
        (
            "daytime load, dynamic / constant",
            "it falls",
            day_share[1] / day_share[0],
            Tolerance.between(0, 1),
        ),
    ]
    figure = partial(FigureComparison, standing=Evidence.OWN_SETUP)
    comparisons = [
        *(figure(name, paper, ours, claim_range=holds) for name, paper, ours, holds in claims),
        figure("draws where it rises with size (%)", 0, rising, error=0, cause=_NOT_MERGED),
        figure("the loads and costs", "Figures 2 to 12", None, cause=_UNPRINTED),
    ]
    central, mean = water_fill(*draws[0], group_size=None), anarchy.mean(axis=0)
    energies = zip(SIZES.tolist(), central.requested, central.received, strict=True)
    return StudyOutcome(
        'Li et al., "Load Management for Price-based Demand Response Scheduling"',
        comparisons,
        _NOTES,
        [
            StudyTable(
                "anarchy",
                "Mean price of anarchy",
                ["group size", "%"],
                [[size, mean[size - 1]] for size in (1, 2, 5, 10, 20)],
            ),
            StudyTable(
                "transfers",
                "Flexible energy in the first draw's central schedule",
                ["customer", "requested", "received"],
                list(energies),
            ),
        ],
        [
            Plot(
                "anarchy",
                "Figure 7",
                "group size",
                "%",
                SIZES,
                {"mean": mean, "a draw": anarchy[0]},
            ),
            Plot(
                "loads", "Figures 9 to 12, by scenario", "hour", "units", np.arange(24) + 1, loads
            ),
        ],
    )


def _threshold_loads(rng: np.random.Generator) -> dict[str, Floats]:
    """The optimal load in section V's three scenarios, and in the second under two thresholds."""
    low, light, heavy = rng.integers([[0], [0], [5]], [[10], [6], [30]], (3, INTERVALS))
    peaked = low + 30 * (np.arange(INTERVALS) // 3 == 6)
    cases: dict[str, tuple[Ints, Ints, int | Ints]] = {
        "1": (low, light, _THRESHOLD_UNITS),
        "2": (low, heavy, _THRESHOLD_UNITS),
        "3": (peaked, heavy, _THRESHOLD_UNITS),
        "dynamic": (low, heavy, np.where(_IS_DAY, 10, 20)),
    }
    return {
        name: fixed + place_units(fixed, flexible.sum(), ThresholdTariff(thresholds)).flexible[0]
        for name, (fixed, flexible, thresholds) in cases.items()
    }
