"""Time exact threshold pricing over 24 periods, from a cold start for each N.

Run: python -m benchmarks.threshold_sizes
"""

import time

import numpy as np

from utility_node.methods.threshold.exact import exact
from utility_node.methods.threshold.problem import least_peak

if __name__ == "__main__":
    for levels in (7, 12, 15, 17):
        problem = least_peak(np.random.default_rng(levels).random((24, levels)))
        began = time.perf_counter()
        exact(problem)
        print(f"N = {levels}: {time.perf_counter() - began:.2f} s")
