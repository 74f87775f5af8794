"""The readers and the power flow together, with pandapower as the judge."""

import numpy as np
import pandapower as pp
import pytest

import gridparley as gp
from tests.support.environment import shared_file
from tests.support.pandapower_judge import judge, judge_scenario
from tests.support.village import attached
from utility_node.network.power_flow import power_flow

VOLTAGE_PU, SHARE = 2e-4, 2e-3  # how near the two must be


def awkward_network(*, by_phase, **transformer):
    """A mesh with a tap off neutral, switches, and elements that are out of service."""
    net = pp.create_empty_network()
    pp.create_bus(net, 20, index=40)
    pp.create_buses(net, 7, 0.4, index=range(7))
    pp.create_ext_grid(net, 40, 1.02, s_sc_max_mva=500, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    zero = {"vk0_percent": 5, "vkr0_percent": 1, "mag0_percent": 900, "mag0_rx": 0.1}
    tap = {"tap_neutral": 0, "tap_step_percent": 2.5, "tap_changer_type": "Ratio"}
    keys = {"vector_group": "Dyn", "si0_hv_partial": 0.8, **zero, **tap, **transformer}
    pp.create_transformer_from_parameters(net, 40, 0, 0.1, 20, 0.41, 1.2, 4, 0.3, 0.4, 150, **keys)
    cable = {"r0_ohm_per_km": 1.5, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 100}
    for ends, more in [
        ((0, 1), {"parallel": 2, "df": 0.8}),
        ((2, 1), {}),
        ((3, 4), {}),
        ((4, 1), {}),
        ((0, 4), {}),
        ((0, 3), {"in_service": False}),
        ((4, 5), {}),
    ]:
        pp.create_line_from_parameters(net, *ends, 0.15, 0.5, 0.08, 250, 0.14, **cable, **more)
    pp.create_switch(net, 2, 3, "b", z_ohm=0 if by_phase else 0.3)
    pp.create_switch(net, 4, 4, "l", closed=False)
    pp.create_shunt(net, 5, -0.002, in_service=not by_phase)
    pp.create_sgen(net, 5, 0.05)
    pp.create_load(net, 6, 1.0, in_service=False)
    for bus, phase in zip((1, 2, 3, 5, 4), "abcab", strict=True):
        if by_phase:
            pp.create_asymmetric_load(net, bus, **{f"p_{phase}_mw": 0.004}, scaling=0.5)
        else:
            pp.create_load(net, bus, 0.004, 0.001, scaling=0.5)
    return net


def assert_agrees(check, judged, slots):
    voltage_pu = judged.voltage_pu.reshape(len(slots), -1)
    assert check.lowest_pu[slots] == pytest.approx(voltage_pu.min(axis=1), abs=VOLTAGE_PU)
    assert check.highest_pu[slots] == pytest.approx(voltage_pu.max(axis=1), abs=VOLTAGE_PU)
    assert check.line_a[slots] == pytest.approx(judged.line_a.max(axis=1), rel=SHARE)
    loading = judged.transformer_loading[:, 0]
    assert check.transformer_loading[slots] == pytest.approx(loading, rel=SHARE)
    assert check.losses_kw[slots] == pytest.approx(judged.losses_kw, rel=SHARE)


@pytest.mark.parametrize(
    ("by_phase", "transformer"),
    [
        (False, {"tap_side": "lv", "tap_pos": 2, "parallel": 2, "df": 0.9}),
        (True, {"tap_side": "hv", "tap_pos": -1}),
    ],
)
def test_an_awkward_network(tmp_path, by_phase, transformer):
    net = awkward_network(by_phase=by_phase, **transformer)
    network, _ = attached(tmp_path, pp.to_json(net), 4, power_factor=0.95)
    load_kw = np.array([[9, -6], [3, -8], [12, 2], [14, -5.0]])
    flow, judged = power_flow(network, load_kw), judge(net, load_kw, power_factor=0.95)
    assert flow.home_voltage_pu == pytest.approx(judged.home_voltage_pu, abs=VOLTAGE_PU)
    assert flow.loading[:, -6:-1] == pytest.approx(
        judged.line_loading[:, [0, 1, 2, 3, 6]], abs=SHARE
    )
    assert flow.loading[:, -1:] == pytest.approx(judged.transformer_loading, abs=SHARE)


@pytest.mark.parametrize(
    ("name", "count"), [("ieee_european_lv_55", 55), ("simbench_lv_rural2_99", 90)]
)
def test_a_published_network_as_it_is(name, count):
    path = shared_file(f"data/networks/{name}.pandapower.json")
    scenario = gp.build_scenario(
        {
            "horizon": {"start": "2025-01-15T12:00", "slot_minutes": 240},
            "supply": {"synthetic_prices": True},
            "population": {"count": count, "ev": 0.8},
            "network": {"file": path, "enforce": False},
        }
    )
    result = gp.run(scenario, broker="memory", max_rounds=1)
    slots = [int(result.load_kw.argmax())]
    judged = judge_scenario(scenario, result.home_loads_kw[:, slots])
    assert_agrees(result.network.checks["plan"], judged, slots)
