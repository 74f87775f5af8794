import copy
import json
import random
import sys

import numpy as np
import pytest

from gridparley import InputError
from tests.support.village import attached, one_cable, village, village_document
from utility_node.network.engine import library
from utility_node.network.power_flow import power_flow


def frame(*rows):
    columns = list(dict.fromkeys(key for row in rows for key in row))
    data = [[row.get(key) for key in columns] for row in rows]
    table = {"columns": columns, "index": list(range(len(rows))), "data": data}
    return {"_module": "pandas.core.frame", "_class": "DataFrame", "_object": json.dumps(table)}


def pandapower_rows():
    cable = {"length_km": 0.1, "r_ohm_per_km": 0.4, "x_ohm_per_km": 0.1, "max_i_ka": 0.1}
    rating = {"sn_mva": 0.1, "vn_hv_kv": 10, "vn_lv_kv": 0.4, "vk_percent": 4, "vkr_percent": 1}
    tap = {"tap_side": "hv", "tap_pos": 1, "tap_neutral": 0, "tap_step_percent": 2}
    return {
        "bus": [{"vn_kv": 10}, *({"vn_kv": 0.4, "name": name} for name in "ABC")],
        "ext_grid": [{"bus": 0, "vm_pu": 1, "s_sc_max_mva": 100}],
        "trafo": [{"hv_bus": 0, "lv_bus": 1, **rating, **tap, "vector_group": "Dyn"}],
        "line": [{"from_bus": bus, "to_bus": bus + 1, **cable} for bus in (1, 2)],
        "switch": [{"bus": 2, "element": 1, "et": "l", "closed": True}],
        "load": [{"bus": bus, "p_mw": 0.003, "name": f"House {bus}"} for bus in (2, 3)],
        "sgen": [{"bus": 3, "p_mw": 0.006}],
    }


def pandapower_file(rows):
    return {"_class": "pandapowerNet", "_object": {key: frame(*rows[key]) for key in rows}}


@pytest.mark.parametrize(
    ("table", "row", "change", "message"),
    [
        ("switch", 0, {"closed": False}, r"load 1 \('House 3'\) at bus 3 \('C'\) is on an island"),
        ("line", 0, {"in_service": False}, "on an island, .* as are 1 more"),
        ("line", 1, {"max_i_ka": None}, "line 1 has no rating; .* line_limit_a"),
        ("trafo", 0, {"sn_mva": None}, "trafo 0 has no rating"),
        ("ext_grid", 0, {"in_service": False}, "no source in service"),
        ("line", 0, {"to_bus": 9}, "line 0: to_bus is 9, but there is no such bus"),
        ("line", 0, {"from_bus": 0}, "nominal voltages differ"),
        ("line", 0, {"length_km": "far"}, "length_km must be a finite number, not 'far'"),
        ("line", 0, {"length_km": -1}, "negative resistance or length"),
        ("trafo", 0, {"tap_step_degree": 5}, "only a tap changer that changes the ratio"),
        ("load", 1, {"p_mw": 9}, "no solution even when the homes take nothing"),
    ],
)
def test_a_flaw_in_the_file_is_named(tmp_path, table, row, change, message):
    rows = pandapower_rows()
    rows[table][row] |= change
    with pytest.raises(InputError, match=f"net.json: .*{message}"):
        attached(tmp_path, pandapower_file(rows))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "it is empty"),
        ("New Line.1 bus1=a", "no network in JSON"),
        ('{"prices": [1]}', "holds no network"),
        ('{"bus": ', "not valid JSON"),
        ('{"bus": [1]}', "table 'bus' is damaged"),
        ('{"node": [{"id": 1, "u_rated": 0.4}]}', "only 0.4 V; give u_rated in volts"),
        ('{"node": [], "line": [{"id": 1}, {"id": 1}]}', "line 1 is there twice"),
        ('{"type": "sym_output", "data": {}}', "updates or results"),
        (json.dumps(pandapower_file(pandapower_rows() | {"trafo3w": [{}]})), "not supported"),
    ],
)
def test_a_wrong_file_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=f"net.json: .*{message}"):
        attached(tmp_path, text)


def test_homes_take_what_they_name_and_then_the_free_loads_in_order(tmp_path):
    homes = {"h1": {"load": "House 2", "phases": "L3"}, "h2": {"bus": 1, "power_factor": 0.8}}
    network, notes = attached(tmp_path, pandapower_file(pandapower_rows()), 3, homes=homes)
    names = [network.circuit.bus_names[bus] for bus in network.home_buses]
    assert names == ["C", "B", "A"] and not network.fixed_kva.any()
    assert network.kva_per_kw[1:] == pytest.approx(np.array([[0, 0, 1], [1 / 3 + 0.25j] * 3]))
    assert "generators (1, with 6.0 kW) are left out" in notes[0]
    assert "no zero-sequence impedance (2)" in notes[1]


def test_loads_and_generators_that_no_home_takes_are_scaled(tmp_path):
    document = pandapower_file(pandapower_rows())
    network, notes = attached(tmp_path, document)
    assert network.fixed_kva.sum() == pytest.approx(3) and "the file's 3.0 kW" in notes[0]
    network, notes = attached(tmp_path, document, other_loads=2, generators=0.5, phases="single")
    assert network.fixed_kva.sum() == pytest.approx(6 - 3) and network.points[0].phases == "a"


@pytest.mark.parametrize(
    ("count", "homes", "message"),
    [
        (3, {}, "more homes than loads: 3 homes need one, and net.json has 2 free"),
        (1, {"h0": {"load": "house 2"}}, "home 'h0': .* did you mean 'House 2'"),
        (1, {"h0": {"bus": 7}}, "home 'h0': the network has no bus 7"),
        (301, {f"h{n}": {"bus": 1} for n in range(301)}, "301 homes are too many to enforce"),
        (1, {"h9": {"bus": 1}}, "there is no home 'h9'"),
    ],
)
def test_a_home_without_a_place_is_refused(tmp_path, count, homes, message):
    with pytest.raises(InputError, match=message):
        attached(tmp_path, pandapower_file(pandapower_rows()), count, homes=homes)


def test_only_balanced_loads_can_do_without_a_neutral(tmp_path):
    rows = pandapower_rows()
    rows["trafo"][0]["vector_group"] = "Dy"
    assert attached(tmp_path, pandapower_file(rows))[0].phases == 1
    with pytest.raises(InputError, match="bus 'B' has no neutral"):
        attached(tmp_path, pandapower_file(rows), phases="single")


def test_a_place_that_is_written_wrongly_is_shown_the_right_way():
    with pytest.raises(InputError, match=r"move it under \[network.homes\], as x = { bus ="):
        village(tables={"home": [{"id": "x", "bus": "farm"}]})
    with pytest.raises(InputError, match="home-001: give a table, such as"):
        village(homes={"home-001": "house 3"})


def test_nothing_that_a_file_names_is_imported(tmp_path, monkeypatch):
    (tmp_path / "named_in_a_file.py").write_text("class Thing: ...")
    monkeypatch.syspath_prepend(tmp_path)
    document = pandapower_file(pandapower_rows())
    named = {"_module": "named_in_a_file", "_class": "Thing"}
    document["_object"]["controller"] = named | {"_object": "{}"}
    document["_object"]["bus"] |= named
    assert len(attached(tmp_path, document | named)[0].circuit.bus_names) == 4
    assert "named_in_a_file" not in sys.modules


def test_power_grid_models_own_files_and_its_own_result_agree_with_ours(tmp_path):
    utils = library("utils")
    dataset = utils.json_deserialize(json.dumps(village_document()))
    own = library().PowerGridModel(dataset).calculate_power_flow(symmetric=False)
    for is_compact in (False, True):
        network, _ = attached(
            tmp_path, utils.json_serialize(dataset, use_compact_list=is_compact), 12
        )
        flow = power_flow(network, np.ones((12, 1)))
        assert flow.voltage_pu[0] == pytest.approx(own["node"]["u_pu"], abs=1e-7)


def test_without_the_extra_the_message_says_how_to_install_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "power_grid_model", None)
    with pytest.raises(InputError, match=r"^a network needs .* pip install '\.\[grid\]'"):
        attached(tmp_path, one_cable())


@pytest.mark.filterwarnings("error")
def test_any_one_odd_cell_gives_a_network_or_a_message(tmp_path):
    draw, read = random.Random(0), 0
    odd = [None, 0, -1, 1, 2, 0.5, 1e-30, 1e30, 1e300, 10**400, "", "x", True, [], [1], {}]
    for trial in range(150):
        rows = copy.deepcopy(pandapower_rows() if trial % 2 else village_document()["data"])
        row = draw.choice(rows[draw.choice(list(rows))])
        row[draw.choice(list(row))] = draw.choice(odd)
        try:
            network, _ = attached(tmp_path, pandapower_file(rows) if trial % 2 else rows)
        except InputError as error:
            assert "net.json" in str(error)
        else:
            read += power_flow(network, np.zeros((1, 1))).solved.all()
    assert 25 < read < 125
