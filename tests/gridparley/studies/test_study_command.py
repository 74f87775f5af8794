import csv
import json

import pytest

from gridparley.studies import STUDIES, adp, block, iterative_lp, run_study, threshold
from gridparley.studies.outcome import Evidence, FigureComparison, StudyOutcome, Tolerance
from protocol.common.errors import InputError
from tests.support.small_street import invoke


def test_with_no_name_they_are_listed():
    assert [line.split()[0] for line in invoke("study").stdout.splitlines()] == list(STUDIES)
    with pytest.raises(InputError, match="choose from optar"):
        run_study("opter")


def test_a_study_prints_one_object_and_writes_tables_and_plots(tmp_path):
    ending = invoke("study", "robust", "--json", "--seed", 7, "--out", tmp_path / "out")
    found = json.loads(ending.stdout)
    assert (ending.exit_code, found["agrees"], found["seed"]) == (0, True, 7)
    assert {each["standing"] for each in found["comparisons"]} == {"own set-up"}
    with (tmp_path / "out" / "comparisons.csv").open() as file:
        assert len(list(csv.DictReader(file))) == len(found["comparisons"])
    assert (tmp_path / "out" / "plot-spread.png").read_bytes().startswith(b"\x89PNG")
    assert "robust: bounds" in ending.stderr


def test_a_disagreement_exits_with_1(monkeypatch):
    missed = FigureComparison("gain", 17, 11, Tolerance.around(17, 2), Evidence.FITTED)
    monkeypatch.setattr(block, "run", lambda seed, progress: StudyOutcome("A paper", [missed]))
    ending = invoke("study", "block")
    assert ending.exit_code == 1
    assert "NO" in ending.stdout and "not independent evidence" in ending.stdout


@pytest.mark.parametrize("name", ["optar", "decentralized", "adp", "block"])
def test_a_study_agrees_with_its_paper(name, monkeypatch):
    monkeypatch.setattr(block, "DRAWS", 50)
    monkeypatch.setattr(adp, "RUNS", adp.RUNS[2:6])
    outcome = run_study(name)
    assert [each.quantity for each in outcome.comparisons if each.agrees is False] == []
    assert json.dumps(outcome.to_json(name, 1), allow_nan=False)


@pytest.mark.parametrize("name", ["threshold", "iterative-lp"])
def test_a_long_study_runs_through_at_a_small_size(name, monkeypatch):
    monkeypatch.setattr(threshold, "DRAWS", 2)
    monkeypatch.setattr(iterative_lp, "MANY_HOUSEHOLDS", 40)
    outcome = run_study(name)
    assert all(each.agrees for each in outcome.comparisons if "Table I," in each.quantity)
    assert all(each.agrees for each in outcome.comparisons if "gap" in each.quantity)
    assert json.dumps(outcome.to_json(name, 1), allow_nan=False)
