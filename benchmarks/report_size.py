"""What `--out` costs for many homes: CPU seconds to write and to read, and the files' sizes.

    python -m benchmarks.report_size FOLDER [HOMES]

The homes are those of benchmarks/scale.py, 10,000 by default. They negotiate once.
"""

import sys
import time
from pathlib import Path

import gridparley as gp
from benchmarks.scale import scenario_file
from gridparley.runtime.links import collect_garbage_seldom


def timed(function, *arguments, **options):
    began = time.process_time()
    return function(*arguments, **options), time.process_time() - began


def main():
    folder, count = Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 10_000
    folder.mkdir(parents=True, exist_ok=True)
    collect_garbage_seldom()  # as the command does
    scenario, built_s = timed(gp.load_scenario, scenario_file(folder, count))
    print(f"{count:,} homes built in {built_s:.1f} CPU seconds", flush=True)
    result = gp.run(scenario)
    for tables in ("csv", "parquet"):
        out = folder / tables
        _, written_s = timed(gp.write_run, out, result, tables=tables)
        read, read_s = timed(gp.load_result, out)
        assert (read.home_loads_kw == result.home_loads_kw).all()
        del read
        megabytes = sum(path.stat().st_size for path in out.rglob("*")) / 1e6
        print(
            f"{tables}: written in {written_s:.1f} CPU seconds, and read in {read_s:.1f}; "
            f"{megabytes:,.0f} MB, of which the page is "
            f"{(out / 'report.html').stat().st_size / 1e6:.0f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
