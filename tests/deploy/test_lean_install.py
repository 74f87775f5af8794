"""The lean install of a home stays in step with the full one, and has all that a home imports."""

import re
import subprocess
import sys
import tomllib
from importlib.metadata import requires

from tests.support.environment import ROOT

FULL, LEAN = (
    tomllib.loads((folder / "pyproject.toml").read_text())
    for folder in (ROOT, ROOT / "deploy/home")
)
# Imports every module of a home, and prints the distributions that its own code asked for.
IMPORTS = """
import builtins, importlib, pkgutil, sys
from importlib.metadata import packages_distributions
asked, original = set(), builtins.__import__
def watched(name, globals=None, *rest, **options):
    if str((globals or {}).get("__name__")).startswith(("gridparley", "home_node", "protocol")):
        asked.add(name.partition(".")[0])
    return original(name, globals, *rest, **options)
builtins.__import__ = watched
import gridparley.cli.nodes.home, gridparley.cli.init, gridparley.mechanism
for name in ("gridparley.services.home", "home_node"):
    for module in pkgutil.walk_packages(importlib.import_module(name).__path__, name + "."):
        if not module.name.endswith(".sml") and ".methods" not in module.name:
            importlib.import_module(module.name)
owners = packages_distributions()
print(*(owner for name in asked for owner in owners.get(name, [])))
"""


def name_of(requirement):
    return re.match(r"[\w.-]+", requirement)[0].lower().replace("_", "-")


def test_it_is_the_same_project_with_the_same_pins():
    for key in ("name", "version", "requires-python", "scripts"):
        assert LEAN["project"][key] == FULL["project"][key]
    assert set(LEAN["project"]["dependencies"]) < set(FULL["project"]["dependencies"])
    extras = LEAN["project"]["optional-dependencies"]
    assert extras.items() <= FULL["project"]["optional-dependencies"].items()
    lean, full = (each["tool"]["hatch"]["build"]["targets"]["wheel"] for each in (LEAN, FULL))
    assert set(full["packages"]) <= set(lean["force-include"].values())


def test_it_has_every_library_that_a_home_imports():
    printed = subprocess.check_output([sys.executable, "-c", IMPORTS], cwd=ROOT, text=True)
    imported = set(map(name_of, printed.split())) - {"gridparley"}
    given = set(map(name_of, LEAN["project"]["dependencies"]))
    assert "highspy" in imported
    assert imported <= given | set(map(name_of, requires("pydantic")))
