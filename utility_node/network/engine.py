"""Calls to power-grid-model, which is imported only when a network is used."""

import importlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from protocol.common.arrays import Bools, Floats
from protocol.common.errors import InputError
from utility_node.network.circuit import Complexes
from utility_node.network.feeder import FeederNetwork

MAX_ITERATIONS = 200  # the iteration slows only when the voltage is about to collapse
Outputs = dict[str, dict[str, Floats]]


def library(module: str = "") -> Any:
    """The package power-grid-model, or the `module` of it."""
    try:
        return importlib.import_module(f"power_grid_model.{module}".rstrip("."))
    except ImportError:
        raise InputError(
            "a network needs the package power-grid-model; in gridparley's folder, run: "
            "pip install '.[grid]'"
        ) from None


def calculate(
    network: FeederNetwork,
    power_kva: Complexes,
    wanted: Mapping[str, list[str]],
    *,
    as_impedances: bool = False,
) -> tuple[Outputs, Bools]:
    """Solve each case of `power_kva`, which is by case, loaded bus and phase.

    It returns the `wanted` attributes of each component by case, element and phase, and whether
    each case has a solution. Those without one hold NaN. With `as_impedances`, each load is the
    impedance that would take its power at 1 pu, which makes the problem linear.
    """
    pgm = library()
    components = dict(network.circuit.components)
    loads = pgm.initialize_array("input", "asym_load", len(network.loaded_buses))
    first_id = max(int(each["id"].max(initial=0)) for each in components.values()) + 1
    loads["id"], loads["node"] = first_id + np.arange(len(loads)), network.loaded_buses
    loads["status"], loads["p_specified"], loads["q_specified"] = 1, 0, 0
    loads["type"] = pgm.LoadGenType["const_impedance" if as_impedances else "const_power"]
    model = pgm.PowerGridModel(components | {"asym_load": loads})
    update = pgm.initialize_array("update", "asym_load", power_kva.shape[:2])
    update["id"] = loads["id"]
    update["p_specified"], update["q_specified"] = 1e3 * power_kva.real, 1e3 * power_kva.imag
    found = model.calculate_power_flow(
        symmetric=network.phases == 1,
        calculation_method="linear" if as_impedances else "iterative_current",
        max_iterations=MAX_ITERATIONS,
        update_data={"asym_load": update},
        output_component_types=dict(wanted),
        continue_on_batch_error=True,
    )
    solved = np.ones(len(power_kva), bool)
    if model.batch_error is not None:
        solved[model.batch_error.failed_scenarios] = False
    outputs: Outputs = {kind: {} for kind in wanted}
    for kind, attributes in wanted.items():
        for attribute in attributes:
            values = found[kind][attribute].reshape(len(solved), -1, network.phases)
            solved &= np.isfinite(values).all(axis=(1, 2))
            outputs[kind][attribute] = values
    for columns in outputs.values():
        for values in columns.values():
            values[~solved] = np.nan
    return outputs, solved


def of_branches(network: FeederNetwork, outputs: Outputs, quantity: str) -> Floats:
    """A `quantity`, such as "i" or "p", by case, branch, end and phase."""
    by_kind = [
        np.stack([outputs[kind][f"{quantity}_{end}"] for end in ("from", "to")], axis=2)
        for kind in network.circuit.branch_kinds
    ]
    return np.concatenate(by_kind, axis=1)
