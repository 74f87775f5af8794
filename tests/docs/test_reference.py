import runpy

import gridparley as gp
from tests.support.environment import ROOT


def test_the_reference_is_that_of_todays_docstrings():
    pages = runpy.run_path(str(ROOT / "docs" / "write_reference.py"))["pages"]()
    stale = [name for name in pages if (ROOT / "docs" / name).read_text("utf-8") != pages[name]]
    assert stale == [], "run: python docs/write_reference.py"
    assert all(f"### `{name}`" in pages["reference.md"] for name in gp.__all__)
    assert "### `LoadPrice`" in pages["reference-methods.md"]
