"""A demand-response testbed: a utility and its homes negotiate a plan over MQTT.

These names are the public API; docs/python-api.md and docs/extending.md explain them. Each is
imported when it is first used, so that a home's process pays for none.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gridparley.conformance import check_device as check_device
    from gridparley.conformance import check_mechanism as check_mechanism
    from gridparley.experiments.comparison import compare_days as compare_days
    from gridparley.mechanism import Mechanism as Mechanism
    from gridparley.report.folder import write_run as write_run
    from gridparley.report.stored import load_result as load_result
    from gridparley.result import Result as Result
    from gridparley.scenario.built_in import synthetic_scenario as synthetic_scenario
    from gridparley.scenario.resolve import Scenario as Scenario
    from gridparley.scenario.resolve import build_scenario as build_scenario
    from gridparley.scenario.resolve import load_scenario as load_scenario
    from gridparley.services.simulation.days import run_days as run_days
    from gridparley.studies.loops import iterate_lp as iterate_lp
    from gridparley.studies.loops import optar_equilibrium as optar_equilibrium
    from gridparley.testbed.central.solve import solve_central as solve_central
    from gridparley.testbed.comparison import Comparison as Comparison
    from gridparley.testbed.comparison import compare as compare
    from gridparley.testbed.grid.location import cost_of_location as cost_of_location
    from gridparley.testbed.run import run as run
    from gridparley.testbed.run import run_async as run_async
    from gridparley.testbed.settlement import settle as settle
    from home_node.devices.base import Device as Device
    from home_node.devices.base import WindowedDevice as WindowedDevice
    from home_node.devices.state import Stateful as Stateful
    from home_node.optimisation.model import Model as Model
    from home_node.responses.base import Answer as Answer
    from home_node.responses.base import Offer as Offer
    from home_node.responses.base import Response as Response
    from protocol.common.errors import InputError as InputError
    from protocol.settings import Settings as Settings
    from utility_node.market.totals import Totals as Totals
    from utility_node.pricing.base import PricingRule as PricingRule
    from utility_node.pricing.base import Quote as Quote
    from utility_node.pricing.base import Standing as Standing

_NAMES_BY_MODULE = {
    "gridparley.testbed.central.solve": ("solve_central",),
    "gridparley.testbed.comparison": ("Comparison", "compare"),
    "gridparley.conformance": ("check_device", "check_mechanism"),
    "gridparley.services.simulation.days": ("run_days",),
    "gridparley.experiments.comparison": ("compare_days",),
    "gridparley.testbed.settlement": ("settle",),
    "gridparley.testbed.grid.location": ("cost_of_location",),
    "gridparley.mechanism": ("Mechanism",),
    "gridparley.report.folder": ("write_run",),
    "gridparley.report.stored": ("load_result",),
    "gridparley.result": ("Result",),
    "gridparley.scenario.built_in": ("synthetic_scenario",),
    "gridparley.scenario.resolve": ("Scenario", "build_scenario", "load_scenario"),
    "gridparley.studies.loops": ("iterate_lp", "optar_equilibrium"),
    "gridparley.testbed.run": ("run", "run_async"),
    "home_node.devices.base": ("Device", "WindowedDevice"),
    "home_node.devices.state": ("Stateful",),
    "home_node.optimisation.model": ("Model",),
    "home_node.responses.base": ("Answer", "Offer", "Response"),
    "protocol.common.errors": ("InputError",),
    "protocol.settings": ("Settings",),
    "utility_node.pricing.base": ("PricingRule", "Quote", "Standing"),
    "utility_node.market.totals": ("Totals",),
}
_MODULES = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}

if not TYPE_CHECKING:  # or a type checker would accept any misspelled name
    __all__ = sorted(_MODULES)

    def __getattr__(name):
        if name == "__version__":
            return importlib.import_module("importlib.metadata").version(__name__)
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(_MODULES[name]), name)
        return globals()[name]

    def __dir__():
        return [*__all__, "__version__"]
