import pickle
from dataclasses import replace

import numpy as np
import pytest

from tests.support.village import attached, one_cable, village, village_document
from utility_node.network.linear import linearise
from utility_node.network.power_flow import power_flow

PHASE_V = 400 / np.sqrt(3)


def far_end_v(watts, ohms):
    """V (V0 - V) / R = P."""
    return (PHASE_V + np.sqrt(PHASE_V**2 - 4 * watts * ohms)) / 2


@pytest.mark.parametrize(("phases", "loop_ohm"), [("abc", 0.2), ("b", 0.4)])
def test_one_cable_by_hand(tmp_path, phases, loop_ohm):
    network, _ = attached(tmp_path, one_cable(), homes={"h0": {"phases": phases}})
    phase_kw = np.array([0, 6, -6, 12.0])
    flow = power_flow(network, len(phases) * phase_kw[None])
    volts = far_end_v(1e3 * phase_kw, loop_ohm)
    amperes = np.abs(1e3 * phase_kw / volts)
    assert flow.home_voltage_pu[:, 0] == pytest.approx(np.array([volts, volts]) / PHASE_V)
    assert flow.current_a[:, 0] == pytest.approx(amperes, abs=1e-4)
    assert flow.losses_kw == pytest.approx(len(phases) * loop_ohm * amperes**2 / 1e3, abs=1e-6)
    assert flow.safe.tolist() == [True, True, True, False]


def test_each_kind_of_violation_is_named_and_a_collapse_is_one(tmp_path):
    network, _ = attached(tmp_path, one_cable(), voltage_band=0.03)
    flow = power_flow(network, np.array([[1, 30, -30, 45, 300.0]]))
    found = [(each.slot, each.kind, each.where, each.limit) for each in flow.violations()]
    assert found == [
        (1, "undervoltage", "end", 0.97),
        (2, "overvoltage", "end", 1.03),
        (3, "undervoltage", "end", 0.97),
        (3, "line", "4", 50),
        (4, "collapse", "", 0),
    ]
    assert flow.homes_outside.tolist() == [[False, True, True, True, True]]
    assert not flow.passes and not power_flow(network, np.array([[300.0]])).solved.any()


def meshed_village():
    document = village_document()
    lines = document["data"]["line"]
    lines.append(lines[-1] | {"id": 49, "from_node": 6, "to_node": 9})
    return document


@pytest.mark.parametrize("document", [village_document, meshed_village])
@pytest.mark.parametrize("phases", ["file", "balanced"])
def test_the_tangents_touch_the_power_flow_and_have_its_slope(tmp_path, document, phases):
    network, _ = attached(tmp_path, document(), 10, phases=phases, power_factor=0.9)
    random = np.random.default_rng(0)
    load_kw = random.uniform(-4, 6, (10, 30)) * random.choice([-1, 1], 30)
    tangents = linearise(pickle.loads(pickle.dumps(network)), load_kw)
    for step_kw, tolerance in ((0, 1e-6), (0.02, 5e-6)):
        moved_kw = load_kw + random.uniform(-step_kw, step_kw, load_kw.shape)
        rows, flow = tangents.at(moved_kw), power_flow(network, moved_kw)
        voltages, exact = rows[:, tangents.is_voltage], flow.voltage_pu[:, network.is_in_band]
        assert voltages.min(axis=1) == pytest.approx(exact.min(axis=(1, 2)), abs=tolerance)
        assert voltages.max(axis=1) == pytest.approx(exact.max(axis=(1, 2)), abs=tolerance)
        loading = np.abs(rows[:, ~tangents.is_voltage]).max(axis=1)
        assert loading == pytest.approx(flow.loading.max(axis=1), abs=tolerance)


def test_an_idle_cable_is_guarded_both_ways_and_a_collapse_is_backed_out_of(tmp_path):
    network, _ = attached(tmp_path, one_cable())
    tangents = linearise(network, np.array([[0, 300.0]]))
    rated_kw = 3 * PHASE_V * 50 / 1e3
    assert tangents.slope[0, ~tangents.is_voltage, 0] == pytest.approx([1 / rated_kw])
    assert tangents.lowest[~tangents.is_voltage].tolist() == [-1]
    assert tangents.about_kw[0, 1] < 200  # 3 V² / 4 R
    assert tangents.at(np.array([[0, 300.0]]))[1, tangents.is_voltage].min() < 0.9


def test_homes_can_be_taken_in_any_order():
    network = replace(village().network, voltage_band=0.1)
    load_kw = np.arange(12.0)[:, None] / 4
    turned = power_flow(network.with_homes(network.home_ids[::-1]), load_kw[::-1])
    assert turned.voltage_pu == pytest.approx(power_flow(network, load_kw).voltage_pu)
