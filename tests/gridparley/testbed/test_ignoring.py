import pytest

import gridparley as gp
from gridparley.testbed import ignoring


@pytest.mark.parametrize(
    ("rule", "slope"), [("average", 0.02), ("average", 0.0), ("posted", 0.02), ("uplift", 0.02)]
)
def test_batches_find_the_gains_and_bills_that_each_home_finds_alone(rule, slope):
    kinds = {"ev": 0.7, "battery": 0.4, "pv": 0.4, "heat_pump": 0.3, "appliance": 0.3}
    scenario = gp.build_scenario(
        {
            "horizon": {"start": "2025-03-05T12:00", "slot_minutes": 60},
            "supply": {"synthetic_prices": True, "slope": slope, "import_limit_kw": 16},
            "home": [{"id": "peaky", "peak_cost_per_kw": 1, "base_load_kw": 0.3}],
            "population": {"count": 8, "import_fee_per_kwh": 0.05, **kinds},
            "aggregator": [{"id": "lane", "count": 4, "import_limit_kw": 6}],
        }
    )
    result = gp.run(scenario, broker="memory", connection="batch", max_rounds=8)
    assert 3 < len(list(ignoring.at_average_cost(scenario, result))) < 9
    together = gp.settle(scenario, result, rule).homes
    alone = gp.settle(scenario, result.model_copy(update={"layout": {}}), rule).homes
    for key in ("bill", "gain_by_ignoring"):
        expected = {name: getattr(home, key) for name, home in alone.items()}
        assert {x: getattr(together[x], key) for x in alone} == pytest.approx(expected, abs=1e-4)
    assert rule == "uplift" or max(expected.values()) > 1e-3
