"""The layout's rules that import-linter cannot hold."""

import ast
import re
from collections import defaultdict

from tests.support.environment import ROOT

PACKAGES = ("gridparley", "home_node", "protocol", "utility_node")
MODULES = [path for package in PACKAGES for path in (ROOT / package).rglob("*.py")]
FOLDERS = {path.parent for path in MODULES}


def test_no_package_has_more_than_14_modules_at_its_top():
    # The command line has a module for each command, so that a home imports only its own.
    folders = FOLDERS - {ROOT / "gridparley" / "cli"}
    sizes = {str(each.relative_to(ROOT)): len(list(each.glob("[!_]*.py"))) for each in folders}
    assert {name: size for name, size in sizes.items() if size > 14} == {}


def test_each_public_class_has_a_name_of_its_own():
    places = defaultdict(list)
    for path in MODULES:
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                places[node.name].append(str(path.relative_to(ROOT)))
    assert {name: paths for name, paths in places.items() if len(paths) > 1} == {}


def test_the_architectures_diagram_is_the_folder_tree():
    diagram = re.search(r"```text\n(.*?)```", (ROOT / "docs/architecture.md").read_text(), re.S)[1]
    drawn, parents = set(), [ROOT]
    for line in diagram.splitlines():
        depth = (len(line) - len(line.lstrip())) // 2
        paths = [parents[depth] / name for name in line.strip().split("  ")[0].split()]
        parents[depth + 1 :] = paths[:1]
        drawn.update(paths)
    assert [path for path in drawn if not path.exists()] == []
    assert sorted(FOLDERS - drawn) == []
