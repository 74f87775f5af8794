"""The example's village feeder, and the AC check of every corner of some envelopes."""

from itertools import product

import numpy as np

from gridparley.scenario.network.table import NetworkTable
from tests.support.environment import ROOT
from utility_node.network.power_flow import power_flow

# Two homes on one phase at the far end, one beside them on another, and one on the other street.
PLACES = {"a": (6, "a"), "b": (5, "a"), "c": (6, "b"), "d": (7, "c")}


def village_table(homes="abcd", **keys):
    places = {name: dict(zip(("bus", "phases"), PLACES[name], strict=True)) for name in homes}
    file = str(ROOT / "examples/village.json")
    return {"file": file, "voltage_band": 0.06, "other_loads": 0, "homes": places} | keys


def village(homes="abcd", **keys):
    return NetworkTable.model_validate(village_table(homes, **keys)).attach(ROOT, list(homes))[0]


def is_every_corner_safe(network, import_kw, export_kw):
    """The envelopes are by home and slot."""
    corners = product((True, False), repeat=len(import_kw))
    loads_kw = [np.where(np.array(is_up)[:, None], import_kw, -export_kw) for is_up in corners]
    return power_flow(network, np.hstack(loads_kw)).passes
