import pytest
from hypothesis import given
from hypothesis import strategies as st

import gridparley as gp
from gridparley.report import wording
from gridparley.report.view import run_view
from gridparley.result import LimitFault
from protocol.messages import Status
from tests.support.small_street import street_tables


@pytest.fixture(scope="module")
def result():
    found = gp.run(gp.build_scenario(street_tables()), broker="memory")
    return found.model_copy(update={"peak_kw": 6.0, "objective": 2.37, "gap": 0.00081})


def test_the_answer_has_the_peak_the_cost_and_the_gap(result):
    assert wording.answer(result) == (
        "The negotiated plan peaks at 6.0 kW (33% below no control) and costs 2.37 EUR, "
        "certified within 0.081% of the optimum."
    )


@pytest.mark.parametrize(
    ("change", "said", "unsaid"),
    [
        ({"status": Status.ROUND_LIMIT}, "did not converge", "negotiated plan"),
        ({"status": Status.NO_QUORUM}, "nothing was agreed", "certified"),
        ({"gap": None}, "no certificate", "certified"),
        ({"synthetic": True}, "With synthetic homes,", "prices"),
        ({"synthetic_prices": True}, "With synthetic prices,", "homes"),
        ({"left_out": ["a"]}, "plans of 1 member are taken as given", "optimum."),
        ({"absent": ["a", "b"]}, "without 2 homes that never answered", "member"),
        (
            {
                "status": Status.LIMIT_INFEASIBLE,
                "overloads": [LimitFault(group="utility", slots=[1], excess_kw=[1.5])],
            },
            "breaks a limit by 1.5 kW",
            "certified",
        ),
    ],
)
def test_the_answer_claims_no_more_than_is_proven(result, change, said, unsaid):
    answer = wording.answer(result.model_copy(update=change))
    assert said in answer
    assert unsaid not in answer


@given(st.floats(0, 1e3))
def test_a_gap_is_never_rounded_down(gap):
    shown = float(wording.gap_text(gap).removesuffix("%")) / 100
    assert gap * (1 - 1e-8) <= shown <= max(1.1 * gap, 1e-5) * (1 + 1e-8)


def test_no_share_is_taken_of_a_negative_cost():
    assert wording.change(-20, -10) == "against -10.00 with no control"
    assert wording.change(11, 10) == "10% above no control"


def test_a_plan_that_breaks_a_limit_is_not_the_best_however_cheap(result):
    fault = LimitFault(group="utility", slots=[1], excess_kw=[3])
    cheat = result.model_copy(update={"mechanism": "x", "objective": 1, "overloads": [fault]})
    assert wording.best_of({"x": cheat, "proximal": result}) is result


def test_a_long_negotiation_is_replayed_in_part_up_to_its_last_round(result):
    history = [result.history[0].model_copy(update={"round": n}) for n in range(1, 3001)]
    (run,) = run_view(result.model_copy(update={"history": history}))["runs"]
    rounds = [frame["round"] for frame in run["frames"]]
    assert (len(rounds), rounds[:3], rounds[-1]) == (200, [1, 2, 3], 3000)
    assert rounds == sorted(set(rounds))
