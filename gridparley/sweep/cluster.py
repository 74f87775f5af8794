"""Do a sweep's runs on a Dask cluster. Its workers need our code, and are sent all the rest."""

import asyncio
import logging
import pickle
import queue
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from itertools import islice
from typing import Any
from urllib.parse import urlsplit

from gridparley.runtime.links import run_loop
from gridparley.sweep.design import Design
from gridparley.sweep.journal import RunFigures
from gridparley.sweep.parcel import Packer, code_digest, run_parcel
from protocol.common.errors import InputError

CONNECT_TIMEOUT_S = 4
_LOOK_EVERY_S = 2
_MOST_SUBMITTED = 2000
_GOES_ON = "what is finished is kept, so give the same command again"


def check_address(address: str) -> None:
    """Refuse what is no scheduler's address, and any if Dask is not installed."""
    try:
        parts = urlsplit(address if "://" in address else f"tcp://{address}")
        is_valid = parts.scheme in ("tcp", "tls") and bool(parts.hostname and parts.port)
    except ValueError:
        is_valid = False
    if not is_valid or parts.path or parts.username:
        raise InputError(
            "--cluster: give the address that `dask scheduler` prints, as tcp://HOST:PORT or "
            "tls://HOST:PORT"
        )
    try:
        import distributed  # noqa: F401
    except ImportError:
        raise InputError(
            "--cluster needs Dask; in gridparley's folder, run: pip install '.[cluster]'"
        ) from None


def run_on_cluster(
    design: Design,
    runs: Sequence[tuple[int, int]],
    address: str,
    on_outcome: Callable[[RunFigures], None],
    say: Callable[[str], None],
) -> None:
    """Dask repeats the runs of a worker that dies. The first error, or Ctrl-C, cancels the rest."""
    if not runs:
        return
    packer = Packer()
    parcels = {cell: packer.pack(design.cells[cell]) for cell in dict(runs)}
    with _connected(address) as client:
        task = _task()
        _check_workers(client, task, say)
        # As the result of a task, the files outlast the workers that hold them.
        files = client.submit(pickle.loads, pickle.dumps(packer.files), pure=False)
        waiting = iter(runs)
        submitted: dict[str, tuple[Any, str]] = {}
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for _ in runs:
            for cell, seed in islice(waiting, _MOST_SUBMITTED - len(submitted)):
                arguments = parcels[cell], files, cell, seed
                future = client.submit(task, code_digest(), *arguments, pure=False)
                submitted[future.key] = future, f"{design.cells[cell]}, seed {seed}"
                future.add_done_callback(ended.put)
            on_outcome(_figures(*submitted.pop(_next_ended(client, ended, say).key)))


def _task() -> Callable[..., Any]:
    """A local function is sent as code, so it also runs where there is no gridparley."""
    module, function = run_parcel.__module__, run_parcel.__name__

    def sweep_run(digest: str, *arguments: Any) -> Any:
        """The worker's address and its answer, which is None if it lacks this very code.

        With no arguments for a run, it only says whether it has the code.
        """
        import importlib

        from distributed import get_worker

        try:
            parcel = importlib.import_module(module)
            has_code = parcel.code_digest() == digest
        except ImportError:
            has_code = False
        if not arguments:
            return has_code
        return get_worker().address, getattr(parcel, function)(*arguments) if has_code else None

    return sweep_run


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    from distributed import Client

    # Dask logs a traceback for each of the failures that are explained here.
    level = logging.root.manager.disable
    logging.disable()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            try:
                run_loop(asyncio.wait_for(_greet(address), 1.25 * CONNECT_TIMEOUT_S))
                client = Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
            except Exception as error:  # whatever listens there may cause any
                cause = " ".join(str(error.__cause__ or error).split()).rpartition(">: ")[2][:200]
                raise InputError(
                    f"{address}: no Dask scheduler answers ({cause or 'it is silent'}); check "
                    "that it runs, and that this is its own port and not its dashboard's"
                ) from None
            with client:
                try:
                    yield client
                except (OSError, CancelledError, RuntimeError, _SchedulerLostError):
                    if client.status == "running":
                        raise
                    raise InputError(f"{address}: the scheduler was lost; {_GOES_ON}") from None
    finally:
        logging.disable(level)


async def _greet(address: str) -> None:
    """Dask's client would wait for ever on a port that is open and silent."""
    from distributed import Security, rpc

    secured = Security().get_connection_args("client")
    async with rpc(address, timeout=CONNECT_TIMEOUT_S, connection_args=secured) as other:
        if (kind := (await other.identity())["type"]) != "Scheduler":
            raise OSError(f"it is a {kind}")


class _SchedulerLostError(Exception):
    pass


def _check_workers(client: Any, task: Callable[..., Any], say: Callable[[str], None]) -> None:
    """Of those that are there now. One that joins later is checked with each of its runs."""
    versions, own = client.get_versions(), "{}.{}.".format(*sys.version_info)
    for name, found in {"the scheduler": versions["scheduler"], **versions["workers"]}.items():
        if not (python := found["host"]["python"]).startswith(own):
            raise InputError(
                f"{name} has Python {python:.20}, and Dask needs the same on every machine; "
                f"use {own}x there"
            )
    for worker, has_code in client.run(task, code_digest(), on_error="ignore").items():
        if not has_code:
            raise _other_code(worker)
    if any(threads > 1 for threads in client.nthreads().values()):
        say(
            "Note: a worker does one run at a time, whatever its threads; to use every core, start "
            "it with --nworkers CORES --nthreads 1."
        )


def _next_ended(client: Any, ended: "queue.SimpleQueue[Any]", say: Callable[[str], None]) -> Any:
    has_said = False
    while True:
        try:
            return ended.get(timeout=_LOOK_EVERY_S)
        except queue.Empty:
            if client.status != "running":
                raise _SchedulerLostError from None
            if not has_said and not client.nthreads():
                say("The cluster has no workers; waiting for one. Ctrl-C keeps what is finished.")
                has_said = True


def _figures(future: Any, run: str) -> RunFigures:
    from distributed import KilledWorker

    try:
        worker, answer = future.result()
    except KilledWorker:
        raise InputError(
            f"{run}: several workers died while they had this run, perhaps for lack of memory; "
            f"{_GOES_ON} when they have more"
        ) from None
    if answer is None:
        raise _other_code(worker)
    if isinstance(answer, str):
        raise InputError(
            f"on the worker {worker}: {answer}\nA worker is sent the files that the scenario "
            "names, and must have installed whatever else a run needs."
        )
    return RunFigures.model_validate(answer)


def _other_code(worker: str) -> InputError:
    return InputError(
        f"the worker {worker} has no gridparley, or not the same version as this machine; install "
        "this one there, and start the worker again"
    )
