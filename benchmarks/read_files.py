"""CPU time and peak memory of reading a year of half-hours, by layout and number of homes.

Run: python benchmarks/read_files.py [HOMES ...]
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from gridparley.data.options import ReadOptions
from gridparley.data.read import read_loads

DAYS, PER_DAY = 365, 48
TIMES = [datetime(2025, 1, 1) + timedelta(minutes=30 * n) for n in range(DAYS * PER_DAY)]
CELLS = np.array([f"{wh / 1000:.3f}" for wh in range(3000)], dtype=object)


def row_per_reading(energy_wh: np.ndarray) -> Iterator[str]:
    yield "home,time,kWh"
    stamps = list(map(str, TIMES))
    for home, row in enumerate(energy_wh):
        yield from (f"h{home},{at},{cell}" for at, cell in zip(stamps, CELLS[row], strict=True))


def row_per_day(energy_wh: np.ndarray) -> Iterator[str]:
    yield "home,date," + ",".join(f"{at:%H:%M}" for at in TIMES[:PER_DAY])
    for home, row in enumerate(energy_wh):
        for day, cells in zip(TIMES[::PER_DAY], CELLS[row].reshape(DAYS, -1), strict=True):
            yield f"h{home},{day.date()}," + ",".join(cells)


def column_per_home(energy_wh: np.ndarray) -> Iterator[str]:
    yield "time," + ",".join(f"home {home}" for home in range(len(energy_wh)))
    for at, column in zip(TIMES, energy_wh.T, strict=True):
        yield f"{at}," + ",".join(CELLS[column])


def measure(path: Path) -> tuple[float, float, float]:
    started = time.process_time()
    loads = read_loads(path, ReadOptions(timezone="UTC", unit="kWh"))
    peak_mib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return time.process_time() - started, peak_mib, float(loads.values.sum()) / 2


def main() -> None:
    print(f"{'layout':<18}{'homes':>6}{'file MiB':>10}{'CPU s':>8}{'peak MiB':>10}")
    for layout in (row_per_reading, row_per_day, column_per_home):
        for homes in [int(each) for each in sys.argv[1:]] or [100, 300, 1000]:
            draw = np.random.default_rng(0)
            energy_wh = draw.integers(len(CELLS), size=(homes, len(TIMES)), dtype=np.int16)
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "loads.csv")
                with path.open("w") as file:
                    file.writelines(f"{line}\n" for line in layout(energy_wh))
                with multiprocessing.get_context("spawn").Pool(1) as fresh_process:
                    seconds, peak_mib, sum_kwh = fresh_process.apply(measure, [path])
                size_mib = path.stat().st_size / 2**20
            assert np.isclose(sum_kwh, energy_wh.sum(dtype=np.int64) / 1000)
            print(
                f"{layout.__name__:<18}{homes:>6}{size_mib:>10.0f}{seconds:>8.1f}{peak_mib:>10.0f}"
            )


if __name__ == "__main__":
    main()
