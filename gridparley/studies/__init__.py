"""The papers' experiments. Each study is the function `run` in the module of its name."""

import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING

from protocol.common.errors import InputError

if TYPE_CHECKING:
    from gridparley.studies.outcome import StudyOutcome

Progress = Callable[[str], None]
"""Takes a line that says what a study starts on next."""

DEFAULT_SEED = 1
LIANG = 'Liang, "Flexible Demand Management under Time-Varying Prices"'
STUDIES = {
    "optar": "Huang et al.: daily price adjustment against a uniform price, over 5,000 days",
    "iterative-lp": "Kanakakis et al.: iterated LP answers, consolidation and household caps",
    "decentralized": "Liang, chapter 4: the heuristic and Q-learning against the optimum",
    "adp": "Liang, chapter 3: approximate dynamic programming against exact, myopic and no control",
    "robust": "Liang, chapter 2: all-or-nothing and robust schedules, and bounds on their cost",
    "threshold": "Almahmoud et al.: greedy, sliding-window and exact prices for threshold policies",
    "block": "Li et al.: water-filling, its price of anarchy, and threshold pricing",
}


def run_study(
    name: str, seed: int = DEFAULT_SEED, progress: Progress | None = None
) -> "StudyOutcome":
    """Run one of `STUDIES`, with every random draw taken from `seed`."""
    check_name(name)
    module = importlib.import_module(f"{__name__}.{name.replace('-', '_')}")
    outcome: StudyOutcome = module.run(seed, progress or (lambda _: None))
    return outcome


def check_name(name: str) -> None:
    """Raise InputError unless there is such a study."""
    if name not in STUDIES:
        raise InputError(f"there is no study {name!r}; choose from {', '.join(STUDIES)}")
