import re
import shutil

import pytest
from pydantic import BaseModel

import gridparley as gp
from gridparley import result
from tests.support.environment import ROOT


@pytest.mark.parametrize(
    ("page", "least"),
    [
        ("python-api.md", 3),
        ("extending.md", 3),
        ("algorithms.md", 2),
        ("tutorial.md", 1),
        ("environment.md", 1),
    ],
)
def test_the_snippets_of_a_page_run_in_turn(page, least, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    snippets = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    assert len(snippets) >= least
    names = {"__name__": "__main__"}
    for snippet in snippets:
        exec(compile(snippet, page, "exec"), names)
    for name, test in names.items():
        if name.startswith("test_"):
            test()


def test_every_key_of_a_result_is_explained():
    page = "".join((ROOT / "docs" / name).read_text() for name in ("results.md", "network.md"))
    parts = [each for each in vars(result).values() if isinstance(each, type)]
    keys = {key for part in parts if issubclass(part, BaseModel) for key in part.model_fields}
    assert keys > gp.Result.model_fields.keys()
    assert {key for key in keys if f"`{key}`" not in page} == set()
