import ast
import asyncio
import subprocess
import sys
from pathlib import Path

import pytest

import gridparley as gp
from tests.support.environment import ROOT
from tests.support.small_street import street_tables

PUBLIC = """
    Answer Comparison Device InputError Mechanism Model Offer PricingRule Quote Response Result
    Scenario Settings Standing Stateful Totals WindowedDevice build_scenario check_device
    check_mechanism compare compare_days cost_of_location iterate_lp load_result load_scenario
    optar_equilibrium run run_async run_days settle solve_central
    synthetic_scenario write_run
"""


def test_the_public_names_are_these_and_each_is_documented():
    assert gp.__all__ == PUBLIC.split()
    pages = ("python-api.md", "extending.md", "algorithms.md")
    docs = "".join((ROOT / "docs" / page).read_text() for page in pages).replace(
        "`gridparley.", "`"
    )
    for name in gp.__all__:
        assert getattr(gp, name).__name__ == name
        assert f"`{name}" in docs
    with pytest.raises(AttributeError, match="no attribute 'runs'"):
        _ = gp.runs


def test_type_checkers_see_the_same_names():
    nodes = ast.walk(ast.parse(Path(gp.__file__).read_text()))
    imports = [node for node in nodes if isinstance(node, ast.ImportFrom)]
    seen = {name.asname: node.module for node in imports for name in node.names if name.asname}
    assert seen == {name: getattr(gp, name).__module__ for name in gp.__all__}


def test_importing_the_package_loads_nothing_else():
    script = "import sys, gridparley; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not [name for name in loaded if name.startswith(("gridparley.", "numpy", "protocol"))]


@pytest.mark.parametrize("broker", ["memory", "embedded"])
async def test_a_run_is_the_same_inside_a_running_loop_and_awaited(broker):
    scenario = gp.build_scenario(street_tables())
    blocking = gp.run(scenario, broker=broker)
    for awaited in await asyncio.gather(*(gp.run_async(scenario, broker=broker) for _ in "12")):
        assert awaited.load_kw.tolist() == blocking.load_kw.tolist()
    assert blocking.home_loads_kw.sum(axis=0) == pytest.approx([1, 6, 4, 1], abs=0.05)
