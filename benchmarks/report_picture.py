"""Take docs/report.png again: the top of the built-in run's report.

python -m benchmarks.report_picture
"""

import tempfile
from pathlib import Path

import gridparley as gp
from tests.support.browser import chromium, opened
from tests.support.environment import ROOT

WIDTH = 1100

with tempfile.TemporaryDirectory() as folder:
    gp.write_run(folder, gp.run(gp.synthetic_scenario()))
    url, viewport = Path(folder, "report.html").as_uri(), {"width": WIDTH, "height": 900}
    with chromium() as browser, opened(browser, url, viewport=viewport) as page:
        load = page.locator("#run > section").first.bounding_box()
        top = {"x": 0, "y": 0, "width": WIDTH, "height": load["y"] + load["height"] + 12}
        page.screenshot(path=ROOT / "docs" / "report.png", clip=top)
