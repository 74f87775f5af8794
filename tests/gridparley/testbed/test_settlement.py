import numpy as np
import pytest
from pytest import approx

import gridparley as gp
from tests.support.environment import shared_file
from tests.support.small_street import invoke, saved, street_tables

RULES = ["average", "posted", "uplift"]


def settled(tables, rule):
    scenario = gp.build_scenario(tables)
    return gp.settle(scenario, gp.run(scenario, broker="memory", gap=1e-5), rule)


def test_under_average_cost_each_car_gains_by_taking_the_cheap_hour_and_overloads_it():
    # The plan gives each car 2.5 kW at 0.1 and 1.5 kW at 0.2, for totals of 6 and 4 kW.
    following = 3 * (0.1 + 0.005 * 6) + 2 * (0.2 + 0.005 * 4)
    ignoring = 4.5 * (0.1 + 0.005 * 7.5) + 0.5 * (0.2 + 0.005 * 2.5)
    for home in settled(street_tables(), "average").homes.values():
        assert home.gain_by_ignoring == approx(following - ignoring, abs=1e-3)
        assert home.overload_by_ignoring_kw == approx(1.5, abs=0.01)


def test_at_the_posted_price_a_convex_home_gains_nothing():
    result = settled(street_tables(), "posted")
    assert [home.gain_by_ignoring for home in result.homes.values()] == approx([0, 0], abs=1e-3)


def test_a_home_under_a_full_transformer_pays_its_own_price():
    tables = street_tables(aggregator=[{"id": "t", "homes": ["a"], "import_limit_kw": 2.5}])
    del tables["supply"]["import_limit_kw"]
    result = settled(tables, "posted")
    assert result.homes["a"].price_per_kwh[1] > result.price_per_kwh[1] + 0.05
    assert result.homes["b"].price_per_kwh is None
    assert result.homes["a"].gain_by_ignoring == approx(0, abs=5e-3)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("seed", [1, 2])
def test_bills_add_up_to_the_cost(rule, seed):
    scenario = gp.synthetic_scenario(homes=6, seed=seed)
    result = gp.settle(scenario, gp.run(scenario, broker="memory"), rule)
    assert sum(home.bill for home in result.homes.values()) == approx(result.objective, abs=1e-4)


def test_with_uplift_no_start_of_an_appliance_beats_following_the_plan():
    washer = {"kind": "appliance", "power_kw": 4, "minutes": 60}
    tables = street_tables(home=[{"id": name, "device": [washer]} for name in "abc"])
    scenario = gp.build_scenario(tables)
    result = gp.run(scenario, broker="memory")
    bills = [home.bill for home in gp.settle(scenario, result, "uplift").homes.values()]
    # A home that ignores the plan pays the posted price, gets no uplift, and keeps its rebate.
    cheapest = 4 * result.price_per_kwh.min()
    rebate = (3 * cheapest - result.objective) / 3
    assert bills == approx([cheapest - rebate] * 3)
    assert np.ptp([home.bill for home in result.homes.values()]) > 0.5  # under average cost


def test_london_at_50_kw_would_leave_the_plan_under_average_cost_but_not_with_uplift():
    path = shared_file("scenarios/london.toml")
    tables = gp.load_scenario(path).tables.model_dump(by_alias=True, exclude_unset=True)
    tables["supply"]["import_limit_kw"] = 50
    scenario = gp.build_scenario(tables, folder=path.parent)
    result = gp.run(scenario, broker="memory")
    gains = {
        rule: [home.gain_by_ignoring for home in gp.settle(scenario, result, rule).homes.values()]
        for rule in RULES
    }
    assert np.count_nonzero(gains["average"]) > 20 and not any(gains["uplift"])
    assert sum(gains["posted"]) < sum(gains["average"])


def test_the_command_reports_the_gains_and_refuses_what_it_cannot_settle(tmp_path):
    path = saved(tmp_path, street_tables())
    said = invoke("run", path, "--broker", "memory", "--settlement", "average").stdout
    assert "2 of 2 homes with devices would gain" in said
    with pytest.raises(gp.InputError, match="did you mean 'posted'"):
        invoke("run", path, "--settlement", "post")
    with pytest.raises(gp.InputError, match="use posted"):
        invoke("run", path, "--settlement", "uplift", "--days", 2)


def test_a_posted_capacity_charge_is_billed_and_leaves_nothing_to_gain():
    homes = [
        {"id": "spiky", "base_load_kw": [0, 0, 8, 0]},
        {"id": "flat", "base_load_kw": 2},
        {"id": "car", "device": [{"kind": "ev", "energy_kwh": 4, "max_kw": 4}]},
    ]
    tables = street_tables(home=homes, mechanism={"name": "capacity-charge", "cost_per_kw_day": 6})
    settled_homes = settled(tables, "posted").homes
    # Four hours cost 1 for each kW of peak. Their energy costs 1.6 and 2.
    assert settled_homes["spiky"].bill - settled_homes["flat"].bill == approx(8 + 1.6 - (2 + 2))
    assert settled_homes["car"].gain_by_ignoring == 0
