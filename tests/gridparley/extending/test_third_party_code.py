import json
import shutil

import pytest

import gridparley as gp
from gridparley.testbed import workers
from tests.support.environment import ROOT
from tests.support.small_street import invoke, saved, street_tables

EXAMPLES = ROOT / "examples"
GRADIENT = f"{EXAMPLES}/gradient_mechanism.py:Gradient"
PLACES = {
    "memory": {"broker": "memory"},
    "mqtt": {"broker": "embedded"},
    "workers": {"broker": "embedded", "workers": 2},
}
FAULTY = """
import numpy as np
from gridparley import *

class Pricing(PricingRule):
    def first(self):
        return {first}
    def next(self, totals, standing):
        return {next}

class Reply(Response):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        {init}
    def respond(self, offer):
        plan = self.schedule(self.planner.fallback, offer.price_per_kwh)
        return {respond}

Faulty = Mechanism("faulty", Pricing, Reply)

class Gadget(Device):
    def build(self, model):
        power = model.variables(model.slots, upper=1)
        model.draw(np.arange(model.slots), power)
        {build}
"""
SOUND = {
    "first": "Quote(self.supply.price_per_kwh)",
    "next": "self.first()",
    "init": "pass",
    "respond": "Answer(plan)",
    "build": "pass",
}


def faulty(folder, **changes):
    (folder / "faulty.py").write_text(FAULTY.format(**SOUND | changes))
    return folder / "faulty.py"


def test_the_examples_give_one_plan_wherever_they_run(monkeypatch):
    scenario = gp.load_scenario(EXAMPLES / "freezers.toml")
    results = [gp.run(scenario, mechanism=GRADIENT, **place) for place in PLACES.values()]
    # As on macOS and Windows, where a worker must import the user's files for itself.
    monkeypatch.setattr(workers, "can_fork", lambda: False)
    results.append(gp.run(scenario, mechanism=GRADIENT, **PLACES["workers"]))
    first = results[0]
    assert (first.mechanism, first.converged) == ("gradient", True)
    assert first.objective == pytest.approx(gp.solve_central(scenario).objective, rel=0.001)
    temperatures = first.homes["butcher"].devices[0].states["temperature_c"]
    assert (temperatures.min(), temperatures.max()) == pytest.approx((-24, -18), abs=0.01)
    assert all(each.load_kw.tolist() == first.load_kw.tolist() for each in results)


def test_the_freezer_starts_a_day_as_cold_as_it_ended_the_last():
    freezer = {"kind": f"{EXAMPLES}/freezer_device.py:Freezer", "max_kw": 3, "holding_kw": 1}
    tables = {
        "horizon": {"start": "2025-01-15T00:00", "slot_minutes": 720},
        "supply": {"price_per_kwh": [0.3, -0.1]},
        "home": [{"id": "shop", "device": [freezer | {"kwh_per_degree": 3}]}],
    }
    result = gp.run_days(gp.build_scenario(tables), 2, broker="memory")
    # Paid to cool by 8 degrees, it then rests for 12 hours and warms by 4.
    assert result.load_kw == pytest.approx([1, 3, 0, 2], abs=0.02)


def test_the_examples_join_a_comparison():
    flags = ["--mechanism", GRADIENT, "--max-rounds", 10, "--json"]
    found = json.loads(invoke("compare", EXAMPLES / "freezers.toml", *flags).stdout)
    assert {"gradient", "proximal"} <= found["mechanisms"].keys()
    assert found["mechanisms"]["gradient"]["lower_bound"] <= found["central"]["objective"]


def test_an_installed_package_offers_its_names_by_entry_points(tmp_path, monkeypatch):
    shutil.copy(EXAMPLES / "gradient_mechanism.py", tmp_path / "acme_mechanism.py")
    shutil.copy(EXAMPLES / "freezer_device.py", tmp_path / "acme_device.py")
    (record := tmp_path / "acme-1.0.dist-info").mkdir()
    (record / "METADATA").write_text("Metadata-Version: 2.1\nName: acme\nVersion: 1.0\n")
    (record / "entry_points.txt").write_text(
        "[gridparley.mechanisms]\nacme = acme_mechanism:Gradient\n"
        "[gridparley.devices]\nfreezer = acme_device:Freezer\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    tables = street_tables(mechanism={"name": "acme", "caution": 2, "max_rounds": 5})
    freezer = {"kind": "freezer", "max_kw": 1, "holding_kw": 0.2, "kwh_per_degree": 1}
    tables["home"][0]["device"].append(freezer)
    scenario = gp.build_scenario(tables)
    result = gp.run(scenario, workers=2)
    assert (result.mechanism, result.mechanism_table["caution"]) == ("acme", 2)
    assert result.homes["a"].devices[1].power_kw.sum() >= 0.8 - 1e-6
    assert gp.compare(scenario).results["acme"].objective == result.objective


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"next": "1 / 0"}, r"Pricing failed: ZeroDivisionError.*faulty\.py, line 9, in next"),
        ({"init": "self.nothing"}, r"Reply failed: AttributeError.*line 14"),
        ({"respond": "offer.numbers['x']"}, r"Reply failed: KeyError.*line 17, in respond"),
    ],
)
def test_a_mechanism_that_raises_ends_the_run_and_is_named(tmp_path, place, fault, message):
    mechanism = f"{faulty(tmp_path, **fault)}:Faulty"
    with pytest.raises(gp.InputError, match=message):
        gp.run(gp.build_scenario(street_tables()), mechanism=mechanism, **PLACES[place])


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"first": "Quote(np.ones(3))"}, "price_per_kwh must be 4 finite numbers"),
        ({"next": "Quote(np.full(4, np.nan))"}, "price_per_kwh must be 4 finite numbers"),
        ({"first": "np.ones(4)"}, "must return a Quote"),
        ({"first": "Quote(np.ones(4), numbers={'a b': 1})"}, "the name of a number"),
        ({"respond": "None"}, "must return Answer"),
        ({"respond": "Answer(plan, profiles={'x': np.ones(2)})"}, "x must be 4 finite numbers"),
        ({"respond": "Answer(plan, {'x': np.inf})"}, "must be finite"),
        ({"init": "raise SystemExit(3)"}, "SystemExit"),
        ({"init": "(("}, r"faulty\.py: cannot be loaded: SyntaxError"),
    ],
)
def test_what_the_protocol_would_ignore_is_an_error_at_once(tmp_path, fault, message):
    mechanism = f"{faulty(tmp_path, **fault)}:Faulty"
    with pytest.raises(gp.InputError, match=message):
        gp.run(gp.build_scenario(street_tables()), mechanism=mechanism, broker="memory")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        ("model.nothing()", r"home 'b'.*Gadget failed: AttributeError.*faulty\.py, line 25"),
        ("model.constrain([(1.0, power)], at_least=2)", "home 'b' cannot plan"),
    ],
)
def test_a_device_that_fails_is_named(tmp_path, build, message):
    faulty(tmp_path, build=build)
    tables = street_tables()
    tables["home"][1]["device"] = [{"kind": "faulty.py:Gadget"}]
    with pytest.raises(gp.InputError, match=message):
        invoke("run", saved(tmp_path, tables))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("nowhere.py:X", "no such file"),
        (GRADIENT.removesuffix(":Gradient"), "add the name of the mechanism"),
        (GRADIENT + "s", "did you mean 'Gradient'"),
        (GRADIENT + "Pricing", "its `response` must be a Response class"),
    ],
)
def test_a_wrong_reference_gets_its_remedy(name, message):
    with pytest.raises(gp.InputError, match=message):
        gp.run(gp.build_scenario(street_tables()), mechanism=name)


def test_a_mechanism_may_not_take_the_name_of_another_in_a_comparison(tmp_path):
    path = faulty(tmp_path)
    path.write_text(path.read_text().replace('"faulty"', '"optar"'))
    with pytest.raises(gp.InputError, match="two different mechanisms are named 'optar'"):
        gp.compare(gp.build_scenario(street_tables()), [f"{path}:Faulty"])
