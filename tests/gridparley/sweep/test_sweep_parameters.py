import pytest

from gridparley import InputError
from gridparley.sweep.parameters import assign, parse_parameters, parse_seeds
from gridparley.sweep.summary import Interval
from tests.support.small_street import street_tables


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1, 2.5,1e-3", [1, 2.5, 0.001]),
        ("true,false", [True, False]),
        ("06:00, 07:30", ["06:00", "07:30"]),
        ("Europe/Berlin,UTC", ["Europe/Berlin", "UTC"]),
        ('"a,b","c"', ["a,b", "c"]),
        ("[1, 2],3", [[1, 2], 3]),
        (".5,0.6", [0.5, 0.6]),
    ],
)
def test_values_are_toml_or_plain_text(text, values):
    assert parse_parameters([f"a.b = {text}"]) == {"a.b": values}


@pytest.mark.parametrize("text", ["a.b", "a.b=", "=1", "a..b=1", "a=1,1", "a=1,,2", "seed=1,2"])
def test_a_bad_setting_is_refused(text):
    with pytest.raises(InputError, match="--set"):
        parse_parameters([text])


def test_seeds_are_a_count_a_range_or_a_list():
    assert [parse_seeds(text) for text in ("3", "0-1, 7", "4-4")] == [[1, 2, 3], [0, 1, 7], [4]]
    for text in ("0", "", "5-2", "x", "-1", "1-99999999999"):
        with pytest.raises(InputError, match="--seeds"):
            parse_seeds(text)


def test_a_key_reaches_into_listed_tables():
    tables = street_tables()
    for key in ("home.*.device.ev.max_kw", "home.b.base_load_kw", "home.1.name", "faults.drop"):
        assign(tables, key, 9)
    first, second = tables["home"]
    assert first["device"][0]["max_kw"] == second["device"][0]["max_kw"] == 9
    assert (first["base_load_kw"], second["base_load_kw"], first["name"]) == (0.5, 9, 9)
    assert tables["faults"] == {"drop": 9}
    for key in ("home.c.name", "home.name", "supply.slope.x", "aggregator.1.count"):
        with pytest.raises(InputError, match="has no table"):
            assign(tables, key, 1)


def test_an_interval_is_students():
    # The standard deviation is 2, and the tables give t = 4.303 for two degrees of freedom.
    assert Interval.of([8, 10, 12]) == pytest.approx((10, 4.303 * 2 / 3**0.5), abs=1e-3)
    assert [str(Interval.of(each)) for each in ([8, 10, 12], [3], [])] == ["10.0±5.0", "3", "-"]


@pytest.mark.parametrize("kind", ["Freezer", "freezer.py:Freezer"])
def test_a_plugins_device_goes_by_its_kind_or_its_class(kind):
    tables = {"home": [{"device": [{"kind": "ev"}, {"kind": "freezer.py:Freezer"}]}]}
    assign(tables, f"home.*.device.{kind}.max_kw", 2)
    assert [each.get("max_kw") for each in tables["home"][0]["device"]] == [None, 2]
