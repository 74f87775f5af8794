"""Draw docs/householder.png: the top of the householder's page, after three days of control.

Example: python -m benchmarks.householder_picture
"""

import math
import tempfile
from pathlib import Path

from tests.support.bench_home import CAR, WASHER
from tests.support.browser import chromium, opened
from tests.support.environment import ROOT
from tests.support.served_home import ServedHome

DEVICES = f'{CAR}name = "Car"{WASHER}name = "Washing machine"'
PEAKS = {3: -0.07, 8: 0.07, 13: -0.04, 18.5: 0.13}  # by the hour


def price_at(hour):
    return 0.2 + sum(size * math.exp(-((hour - at) ** 2) / 4) for at, size in PEAKS.items())


def main():
    with (
        tempfile.TemporaryDirectory() as folder,
        ServedHome(Path(folder), DEVICES, home={"name": "Elm Street 12"}) as home,
        chromium() as browser,
    ):
        for day in (15, 16, 17):
            home.bench.negotiate(48, price_at)
            home.until(f"2026-01-{day} 19:20")
        with opened(browser, home.url, viewport={"width": 380, "height": 720}) as page:
            page.screenshot(path=ROOT / "docs/householder.png")


if __name__ == "__main__":
    main()
