"""Small files in the shape of real exports, each with a trap and its right values."""

import json

import numpy as np
import pytest

from gridparley.data.options import ReadOptions
from gridparley.data.summary import describe_file
from tests.support.advice import follow_advice
from tests.support.environment import SHARED, shared_file

_LISTING = SHARED / "cases/files/expected.json"
CASES = json.loads(_LISTING.read_text("utf-8")) if _LISTING.exists() else {}
# Their flags are the mistake, and the right values are those without it.
MISLED = {"one_of_two_registers.csv": {"series": None}, "esios_no_unit.json": {"unit": "EUR/MWh"}}
DOUBTED = {
    "currency_in_column_name.csv": "currency DKK",
    "two_areas_in_turn.csv": "'DK1', 'DK2' have prices at different times",
    "load_over_limit.csv": "(line 3)",
    "phases_same_name.csv": "one appliance",
}


def options_of(name):
    flags = CASES[name]["flags"]
    return {flag[2:].replace("-", "_"): v for flag, v in zip(flags[::2], flags[1::2], strict=True)}


@pytest.mark.parametrize("name", CASES)
def test_a_case_gives_its_right_values(name):
    options = ReadOptions(**options_of(name) | MISLED.get(name, {}))
    found = describe_file(shared_file(f"cases/files/{name}"), options)
    for key in CASES[name]["expected"].keys() - {"series"}:
        assert found[key] == pytest.approx(CASES[name]["expected"][key]), key
    assert bool(found["warnings"]) == (name in DOUBTED)
    assert DOUBTED.get(name, "") in " ".join(found["warnings"])


@pytest.mark.parametrize("name", CASES)
def test_the_advice_on_series_unit_and_dates_leads_to_the_same_values(name):
    known = {key: v for key, v in options_of(name).items() if key in ("timezone", "stamps")}
    data, expected = (
        follow_advice(shared_file(f"cases/files/{name}"), **known),
        CASES[name]["expected"],
    )
    assert data.unit.kind == expected["kind"]
    assert data.unit.currency == expected.get("currency", data.unit.currency)
    if "sum_kwh" in expected:
        energy_kwh = np.nansum(data.grid.values) * data.grid.step_seconds / 3600
        assert energy_kwh == pytest.approx(expected["sum_kwh"])
    if "mean_price" in expected:
        assert data.grid.values.mean() == pytest.approx(expected["mean_price"], abs=0.05)
