"""Run seeded fault schedules in memory and audit each one. Exits with 1 if any breaks a promise.

python -m benchmarks.fault_schedules [COUNT] [FIRST_SEED]
"""

import sys
import time
from collections import Counter

from tests.support.fault_schedules import audited_run, drawn_tables


def main(count: int = 1000, first_seed: int = 0) -> int:
    began = time.process_time()
    outcomes: Counter[str] = Counter()
    injected: Counter[str] = Counter()
    for seed in range(first_seed, first_seed + count):
        try:
            result = audited_run(drawn_tables(seed))
        except AssertionError as broken:
            outcomes["broken"] += 1
            print(f"seed {seed}: {broken!r}", flush=True)
            continue
        outcomes[result.status.value] += 1
        for key in ("left_out", "unacknowledged", "absent"):
            outcomes[f"with {key}"] += bool(getattr(result, key))
        injected.update(result.faults)
    print(f"{count} schedules in {time.process_time() - began:.0f} s of CPU time")
    for name, number in (*sorted(outcomes.items()), *sorted(injected.items())):
        print(f"{number:10,} {name}")
    return int(outcomes["broken"] > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
