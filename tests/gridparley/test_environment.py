import runpy

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pytest import approx

import gridparley as gp
from gridparley.environment import PricingEnv
from tests.support.environment import ROOT
from tests.support.small_street import saved, street_tables


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("days", [1, 2])
def test_it_passes_gymnasiums_checker(days):
    env = gymnasium.make(
        "gridparley/Pricing-v0", scenario=gp.synthetic_scenario(homes=3), days=days
    )
    check_env(env.unwrapped)


def test_the_reward_is_minus_the_cost_and_the_penalty():
    scenario = gp.build_scenario(street_tables())
    env = PricingEnv(scenario, price_range_per_kwh=0.2, overload_cost_per_kwh=2)
    observation, _ = env.reset()
    assert observation == approx([1.2, 0.4, 0.8, 1.6, *[0] * 4, *[3] * 4])
    # The second hour now costs 0.3, so both cars take the third, and draw 3 kW too much.
    _, reward, is_over, _, info = env.step(np.array([0, 1, 0, 0]))
    assert info["load_kw"] == approx([1, 1, 9, 1])
    assert (reward, is_over) == (approx(-(2.6 + 0.42) - 2 * 3), True)
    with pytest.raises(gp.InputError, match="call reset"):
        env.step(np.zeros(4))


def test_no_action_is_the_baseline_of_the_price_alone():
    scenario = gp.synthetic_scenario(homes=4, seed=2)
    env = PricingEnv(scenario)
    env.reset()
    alone = gp.run(scenario, broker="memory").baselines["price_only"]
    assert env.step(np.zeros(24))[4]["cost"] == approx(alone.objective, rel=1e-3)
    env.reset()
    with pytest.raises(gp.InputError, match="action"):
        env.step(np.full(24, np.nan))


def test_the_example_learns_and_does_not_beat_the_optimum(tmp_path, capsys):
    tables = street_tables()
    tables["home"][1]["device"][0]["by"] = "02:00"
    main = runpy.run_path(str(ROOT / "examples" / "learn_prices.py"))["main"]
    main(saved(tmp_path, tables), 150)
    lines = capsys.readouterr().out.splitlines()[1:]
    alone, learnt, proximal, optimum = (float(line[24:34]) for line in lines)
    assert alone > learnt >= optimum == approx(proximal, abs=0.011)


def test_an_action_has_the_same_shape_when_the_clocks_change():
    horizon = {"start": "2025-03-29T00:00", "slot_minutes": 60, "timezone": "Europe/Berlin"}
    tables = street_tables(horizon=horizon, supply={"price_per_kwh": 0.2})
    env = PricingEnv(gp.build_scenario(tables), days=3)
    env.reset()
    steps = [env.step(np.zeros(24)) for _ in range(3)]
    assert [len(step[4]["load_kw"]) for step in steps] == [24, 23, 24]
    assert all(step[0] in env.observation_space for step in steps)
