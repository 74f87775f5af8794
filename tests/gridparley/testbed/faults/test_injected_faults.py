"""A scenario's `[faults]`."""

import tomllib

import numpy as np
import pytest

from gridparley.scenario.resolve import build_scenario
from gridparley.testbed.central.solve import solve_central
from gridparley.testbed.run import run
from protocol.common.errors import InputError
from tests.support.environment import ROOT
from tests.support.fault_schedules import audited_run, drawn_tables

EXAMPLE = tomllib.loads((ROOT / "examples/faults.toml").read_text())
NESTED = [{"id": "near", "homes": ["h0"]}, {"id": "far", "parent": "near", "homes": ["h1"]}]


def street(aggregators=(), **faults):
    """Four homes behind a limit, which take a dozen rounds."""
    tables = drawn_tables(21) | {"aggregator": list(aggregators), "faults": faults}
    assert len(tables["home"]) == 4
    return tables


def test_forty_homes_certify_within_45_rounds_on_a_bad_network():
    faults = {"drop": 0.2, "duplicate": 0.1, "delay_ms": 50}
    scenario = build_scenario(EXAMPLE | {"faults": faults})
    result = run(scenario, broker="memory")
    assert result.converged and result.gap <= 0.001 and result.rounds <= 45
    assert (len(result.homes), result.left_out, result.unacknowledged) == (40, [], [])
    assert result.lower_bound <= solve_central(scenario).objective <= result.objective
    passed = result.faults["deliveries"] - result.faults["dropped"]
    assert result.faults["dropped"] / result.faults["deliveries"] == pytest.approx(0.2, abs=0.04)
    assert result.faults["duplicated"] / passed == pytest.approx(0.1, abs=0.03)


@pytest.mark.parametrize("seed", range(16))
def test_a_sample_of_fault_schedules_keeps_every_promise(seed):
    connection = ("home", "home", "shard")[seed % 3]
    assert audited_run(drawn_tables(seed), connection).rounds <= 60


def test_a_proof_of_infeasibility_is_about_the_plans_that_are_returned():
    """Two homes leave, after a round in which one of them had a less overloading plan."""
    result = audited_run(drawn_tables(84))
    assert result.reason.startswith("proven") and result.left_out == ["h0", "h2"]


def test_a_seed_repeats_the_run_and_another_does_not():
    restart = [{"node": "broker", "round": 2}, {"node": "utility", "round": 3}]
    first, again, other = (
        audited_run(street(seed=seed, drop=0.3, reorder=0.2, delay_ms=80, restart=restart))
        for seed in (1, 1, 2)
    )
    assert first.model_dump(exclude={"seconds"}) == again.model_dump(exclude={"seconds"})
    assert first.faults != other.faults


@pytest.mark.parametrize(
    ("faults", "left_out", "unacknowledged", "absent"),
    [
        ({"slow": [{"homes": ["h1"], "delay_ms": 900}]}, [], [], []),
        ({"slow": [{"homes": ["h1"], "delay_ms": 600_000}]}, [], [], ["h1"]),
        ({"join": [{"homes": ["h1"], "round": 3}]}, [], [], []),
        ({"join": [{"homes": ["h1"], "round": 999}]}, [], [], ["h1"]),
        ({"leave": [{"homes": ["h3"], "round": 4}]}, ["h3"], ["h3"], []),
        ({"leave": [{"homes": ["h1"], "round": "commitment"}]}, [], ["h1"], []),
        ({"partition": [{"homes": ["h1"], "round": 2, "rounds": 2}]}, [], [], []),
        ({"partition": [{"homes": ["far"], "round": "commitment"}]}, [], ["far"], []),
        ({"restart": [{"node": "h1", "round": 3}, {"node": "near", "round": 4}]}, [], [], []),
        ({"restart": [{"node": "h1", "round": "commitment"}]}, [], ["h1"], []),
        ({"restart": [{"node": "utility", "round": "commitment"}]}, [], [], []),
        ({"restart": [{"node": "broker", "round": "commitment"}]}, [], [], []),
    ],
)
def test_the_result_names_whom_a_fault_has_cost(faults, left_out, unacknowledged, absent):
    result = audited_run(street(NESTED, **faults))
    assert result.converged
    assert (result.left_out, result.unacknowledged) == (left_out, unacknowledged)
    assert result.absent == absent


@pytest.mark.parametrize("faults", [{"drop": 1}, {"leave": [{"share": 0.75, "round": 3}]}])
def test_with_no_quorum_the_result_is_what_the_homes_do_alone(faults):
    result = audited_run(street(**faults))
    assert (result.status, result.lower_bound, len(result.homes)) == ("no_quorum", None, 4)
    assert result.objective == result.baselines["price_only"].objective
    assert result.overload_kw == pytest.approx(result.baselines["price_only"].overload_kw)


@pytest.mark.parametrize(
    ("is_embedded", "layout"),
    [(True, {"workers": 1}), (False, {"workers": 2, "connection": "aggregator"})],
)
def test_over_a_real_broker_it_certifies_despite_losses_and_restarts(request, is_embedded, layout):
    restart = [{"node": node, "round": 2, "down_s": 0.1} for node in ("broker", "utility")]
    timing = {"retry_s": 0.01, "round_timeout_s": 60, "quorum": 1}
    tables = street(drop=0.2, duplicate=0.1, reorder=0.1, delay_ms=2, restart=restart, **timing)
    broker = "embedded" if is_embedded else request.getfixturevalue("mosquitto").url
    result = run(build_scenario(tables), broker=broker, **layout)
    central = solve_central(build_scenario(tables))
    assert result.converged and (result.left_out, result.absent) == ([], [])
    assert result.lower_bound - 1e-6 <= central.objective <= result.objective + 1e-6
    assert np.allclose(result.home_loads_kw.sum(axis=0), result.load_kw, atol=1e-5)
    assert result.faults["broker_restarts"] == result.faults["node_restarts"] == 1
    assert result.faults["dropped"] > 0


@pytest.mark.parametrize(
    ("faults", "message"),
    [
        ({"drop": 20}, r"\[faults\], drop: it must be less than or equal to 1"),
        ({"dorp": 0.2}, "unknown key 'dorp'.*drop"),
        ({"leave": [{"round": 2}]}, "leave 1: say whom it strikes"),
        ({"leave": [{"share": 0.5, "round": "end"}]}, 'round: .* or "commitment"'),
        ({"restart": [{"node": "brokr", "round": 2}]}, "restart 1: there is no 'brokr'.*broker"),
    ],
)
def test_a_mistake_in_the_table_is_named(faults, message):
    with pytest.raises(InputError, match=message):
        run(build_scenario(street(**faults)), broker="memory")
