"""What `--out` costs for many homes: CPU seconds, and the size of each file.

    python benchmarks/report_size.py FOLDER [HOMES]

200 synthetic homes negotiate, and their plans are repeated up to HOMES (10,000 by default). The
page packs 100 homes at a time, so repeating them makes it no smaller.
"""

import itertools
import sys
import time
from pathlib import Path

import gridparley as gp

folder, count = Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 10_000
result = gp.run(gp.synthetic_scenario(homes=200), broker="memory")
plans = itertools.cycle(result.homes.values())
result = result.model_copy(update={"homes": {f"home-{n:05}": next(plans) for n in range(count)}})
began = time.process_time()
gp.write_run(folder, result)
print(f"{count:,} homes written in {time.process_time() - began:.1f} CPU seconds")
for path in sorted(folder.iterdir()):
    print(f"{path.stat().st_size / 1e6:8.1f} MB  {path.name}")
