"""Each study against its own earlier figures, at a small size. This says nothing of the papers.

After a change that is meant to move them: python -m tests.gridparley.studies.test_recorded_values
"""

import json
from pathlib import Path

import pytest

from gridparley.studies import (
    STUDIES,
    adp,
    block,
    decentralized,
    iterative_lp,
    optar,
    robust,
    run_study,
    threshold,
)
from gridparley.studies.setups import adp_runs, decentralized_runs
from utility_node.methods.threshold.exact import exact

pytestmark = pytest.mark.slow

RECORDED = Path(__file__).with_name("recorded_values.json")
CLOSE = {"rel": 1e-4, "abs": 1e-6}  # far above a solver's noise, and far below a change of method


def figures(name, patch):
    patch.setattr(block, "DRAWS", 50)
    patch.setattr(adp, "RUNS", adp_runs.RUNS[3:4])
    patch.setattr(adp, "_LEARNING_DAYS", 600)
    patch.setattr(adp, "_PLOTTED_RUN", "1")
    patch.setattr(decentralized, "RUNS", decentralized_runs.RUNS[:3])
    patch.setattr(threshold, "DRAWS", 3)
    patch.setattr(threshold, "HORIZONS", (24,))
    patch.setattr(threshold, "_TABLE_I_LEVELS", (3,))
    patch.setattr(iterative_lp, "MANY_HOUSEHOLDS", 40)
    patch.setattr(iterative_lp, "_REDRAWS", 2)
    patch.setattr(optar, "_REPEATS", 2)
    outcome = run_study(name)
    assert json.dumps(outcome.to_json(name, 1), allow_nan=False)
    # A distance from a central solve moves with that solver's tolerance.
    return {
        each.quantity: float(each.ours)
        for each in outcome.comparisons
        if each.ours is not None and each.paper != "converges"
    }, outcome


def recorded(name):
    return pytest.approx(json.loads(RECORDED.read_text("utf-8"))[name], **CLOSE)


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_gives_its_recorded_values(name, monkeypatch):
    found, outcome = figures(name, monkeypatch)
    assert found == recorded(name)
    if name != "iterative-lp":  # Table II needs its 4,000 households
        assert outcome.unexplained == []
    assert all(each.verdict != "differs" for each in outcome.comparisons if "gap" in each.quantity)


@pytest.mark.parametrize("method", ["greedy", "window 3", "window 3, future estimated"])
def test_an_exact_solver_cannot_pose_as_a_heuristic(method, monkeypatch):
    monkeypatch.setitem(threshold.METHODS, method, exact)
    found, outcome = figures("threshold", monkeypatch)
    assert found != recorded("threshold")
    verdicts = {each.quantity: each.verdict for each in outcome.comparisons}
    assert verdicts[f"matching, {method}"] == "differs"


@pytest.mark.parametrize(
    ("name", "module", "method", "other"),
    [
        ("adp", adp, "Myopic", lambda home, outlook: adp.NoControl(home)),
        ("robust", robust.bounds, "worst_case", lambda mean, demand, cost: float(mean @ demand)),
    ],
)
def test_a_swapped_method_is_noticed(name, module, method, other, monkeypatch):
    monkeypatch.setattr(module, method, other)
    assert figures(name, monkeypatch)[0] != recorded(name)


if __name__ == "__main__":
    with pytest.MonkeyPatch.context() as patch:
        values = {name: figures(name, patch)[0] for name in STUDIES}
    RECORDED.write_text(json.dumps(values, indent=1, ensure_ascii=False) + "\n", "utf-8")
