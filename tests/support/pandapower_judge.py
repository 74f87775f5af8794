"""pandapower's power flow as the independent judge of a network's voltages and currents.

It reads the network file itself and shares no code with the product. An unbalanced slot of the
IEEE feeder takes most of a second, so judge only the slots that matter.
"""

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Judged(NamedTuple):
    """Arrays by slot. Voltages are those of the buses below 1 kV, and loadings are shares."""

    voltage_pu: np.ndarray  # by slot, bus and phase
    line_a: np.ndarray  # by slot and line, the worst phase
    line_loading: np.ndarray
    transformer_loading: np.ndarray
    losses_kw: np.ndarray
    home_voltage_pu: np.ndarray  # the lowest and the highest on a home's phases, by home and slot

    def passes(self, band: float) -> bool:
        loadings = np.hstack([self.line_loading, self.transformer_loading])
        return bool(np.nanmax(np.abs(self.voltage_pu - 1)) <= band and np.nanmax(loadings) <= 1)


def judge(net, load_kw, *, source_pu=None, line_limit_a=None, power_factor=1.0) -> Judged:
    """Solve each column of `load_kw`, whose rows take the network's loads in table order.

    `net` is a path or a pandapower network, which is changed. As in a scenario, the other loads
    keep the file's power and the generators are off.
    """
    import pandapower

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        net = pandapower.from_json(str(net)) if isinstance(net, str | Path) else net
        if source_pu is not None:
            net.ext_grid["vm_pu"] = source_pu
        if line_limit_a is not None:
            net.line["max_i_ka"] = line_limit_a / 1e3
        net.sgen["in_service"] = False
        homes = _homes(net)[: len(load_kw)]
        slots = [_slot(net, homes, column, power_factor) for column in np.transpose(load_kw)]
    *by_slot, at_homes = map(np.array, zip(*slots, strict=True))
    return Judged(*by_slot, at_homes.transpose(2, 1, 0))


def judge_scenario(scenario, load_kw) -> Judged:
    """The same for a scenario whose homes take the loads in order."""
    table = scenario.tables.network
    path = Path(scenario.source).parent / table.file
    keys = {key: getattr(table, key) for key in ("source_pu", "line_limit_a", "power_factor")}
    return judge(path, load_kw, **keys)


def _homes(net):
    homes = [("load", index, [""]) for index in net.load.index[net.load.in_service]]
    for index, row in net.asymmetric_load[net.asymmetric_load.in_service].iterrows():
        homes.append(("asymmetric_load", index, [f"_{x}" for x in "abc" if row[f"p_{x}_mw"]]))
    return homes


def _slot(net, homes, load_kw, power_factor):
    import pandapower

    for (table, index, marks), kw in zip(homes, load_kw, strict=True):
        net[table].loc[index, "scaling"] = 1.0
        for mark in marks:
            mw = kw / 1e3 / len(marks)
            net[table].loc[index, f"p{mark}_mw"] = mw
            net[table].loc[index, f"q{mark}_mvar"] = mw * np.tan(np.arccos(power_factor))
    if len(net.asymmetric_load):
        pandapower.runpp_3ph(net, numba=False, max_iteration=100)
        volts = net.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]]
        lines, transformers = net.res_line_3ph, net.res_trafo_3ph
        line_ka = lines[["i_a_ka", "i_b_ka", "i_c_ka"]].max(axis=1)
    else:
        pandapower.runpp(net, numba=False, calculate_voltage_angles=True, init="dc")
        volts, lines, transformers = net.res_bus[["vm_pu"]], net.res_line, net.res_trafo
        line_ka = lines.i_ka
    flows = (each.filter(regex="^p_(._)?(from|to|hv|lv)_mw") for each in (lines, transformers))
    own = [
        volts.loc[net[table].bus[index]].filter(regex="|".join(f"vm{mark}" for mark in marks))
        for table, index, marks in homes
    ]
    return (
        volts[net.bus.vn_kv < 1].to_numpy(),
        1e3 * line_ka.to_numpy(),
        (line_ka / (net.line.max_i_ka * net.line.df * net.line.parallel)).to_numpy(),
        transformers.loading_percent.to_numpy() / 100,
        1e3 * sum(np.nansum(each.to_numpy()) for each in flows),
        [(each.min(), each.max()) for each in own],
    )
