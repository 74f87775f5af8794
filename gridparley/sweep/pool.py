"""Do a sweep's runs in several processes, none of which outlives this one."""

import multiprocessing
import signal
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool

from gridparley.services.simulation.days import run_days
from gridparley.sweep.design import Cell, Design
from gridparley.sweep.journal import RunFigures
from gridparley.testbed.layout import MEMORY, can_fork
from gridparley.testbed.run import RunOptions, run
from gridparley.testbed.workers import end_with_parent
from protocol.common.errors import InputError, naming


def run_all(
    design: Design,
    runs: Sequence[tuple[int, int]],
    jobs: int,
    on_outcome: Callable[[RunFigures], None],
) -> None:
    """The first error, or Ctrl-C, ends the runs that are under way."""
    if not runs:
        return
    others = set(multiprocessing.active_children())
    context = multiprocessing.get_context("fork" if can_fork() else "spawn")
    with ProcessPoolExecutor(min(jobs, len(runs)), context, _start_worker) as pool:
        try:
            futures = [pool.submit(run_one, design.cells[cell], cell, seed) for cell, seed in runs]
            for future in as_completed(futures):
                on_outcome(future.result())
        except BaseException as error:
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()
            if isinstance(error, BrokenProcessPool):
                raise InputError(
                    "a worker process died, perhaps for lack of memory; what is finished is kept, "
                    "so give the same command with fewer --jobs"
                ) from None
            raise


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides when to stop
    threading.Thread(target=end_with_parent, daemon=True).start()


def run_one(cell: Cell, number: int, seed: int) -> RunFigures:
    """The run of the cell of this `number` with `seed`, in this process."""
    with naming(f"{cell}, seed {seed}"):
        scenario, options = cell.scenario(seed), RunOptions(mechanism=cell.mechanism, broker=MEMORY)
        if cell.days is None:
            result = run(scenario, **options)
        else:
            result = run_days(scenario, cell.days, control=cell.control, **options)
    return RunFigures.of(number, seed, result)
