import csv
import json
import re

import pytest

from gridparley.studies import STUDIES, block, run_study
from gridparley.studies.outcome import Evidence, FigureComparison, StudyOutcome, Tolerance, Verdict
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


def gain(ours, **more):
    claim = {"claim": "it gains", "claim_range": Tolerance.between(0)}
    return FigureComparison("gain", 17, ours, Evidence.FITTED, error=2, **claim, **more)


@pytest.mark.parametrize(("cause", "status"), [("", 1), ("Our users are other ones.", 0)])
def test_all_four_verdicts_are_counted_and_a_documented_difference_exits_with_0(
    cause, status, monkeypatch
):
    outcome = StudyOutcome("A paper", [gain(18.9), gain(11), gain(0, cause=cause), gain(None)])
    assert [each.verdict for each in outcome.comparisons] == list(Verdict)
    monkeypatch.setattr(block, "run", lambda seed, progress: outcome)
    ending = invoke("study", "block")
    assert ending.exit_code == status
    assert re.search(r"Of 4 figures: 1 reproduced.*1 where.*1 different; 1 that", ending.stdout)
    assert cause in ending.stdout and "not independent evidence" in ending.stdout
    found = json.loads(invoke("study", "block", "--json").stdout)
    assert [each["agrees"] for each in found["comparisons"]] == [True, True, False, None]
    assert (found["agrees"], len(found["unexplained"])) == (False, status)
