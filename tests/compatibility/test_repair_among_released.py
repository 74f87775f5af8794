"""On/off homes get a plan within the limits, whichever of the nodes are of the release."""

from functools import partial

import pytest

from tests.support.environment import GRIDPARLEY
from tests.support.released import start_released

# Six cars fill six hours, one at a time. A random draw finds that once in 65 times.
SCENARIO = """
[horizon]
start = "2025-01-15T00:00:00"
hours = 6
slot_minutes = 60
[supply]
price_per_kwh = [0.1, 0.12, 0.14, 0.16, 0.18, 0.2]
import_limit_kw = {feeder_kw}
[[aggregator]]
id = "north"
count = 6
import_limit_kw = {north_kw}
"""
HOME = """
[[home]]
id = "h{}"
device = [{{ kind = "ev", energy_kwh = 7, max_kw = 7, min_kw = 7 }}]
"""


@pytest.mark.parametrize(
    ("older", "feeder_kw", "north_kw"), [("aggregator", 100, 8), ("a third of the homes", 8, 100)]
)
def test_relay_cars_take_turns(older, feeder_kw, north_kw, processes, mosquitto):
    text = SCENARIO.format(feeder_kw=feeder_kw, north_kw=north_kw)
    processes.scenario.write_text(text + "".join(map(HOME.format, range(6))))
    old, new = partial(start_released, processes), partial(processes.start, *GRIDPARLEY)
    url = ("--broker", mosquitto.url)
    utility = new("utility", processes.scenario, *url, "--json", "--quorum", 1)
    limit = ("--id", "north", "--homes", 6, "--import-limit-kw", north_kw)
    (old if older == "aggregator" else new)("aggregator", *limit, *url)
    for number in (1, 2, 3):
        start = old if number == 1 and older != "aggregator" else new
        start("fleet", processes.scenario, "--shard", f"{number}/3", *url)

    result = utility.result()
    assert result["overloads"] == [] and result["load_kw"] == pytest.approx([7] * 6)
    assert not result["rejected"].keys() - {"duplicate", "late"}
