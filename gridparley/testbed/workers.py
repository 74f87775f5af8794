"""Host a share of the homes in another process, which never outlives this one."""

import asyncio
import multiprocessing
import os
import signal
import threading
import traceback
from multiprocessing.connection import Connection as Pipe
from typing import Any

from gridparley.runtime.links import collect_garbage_seldom, linked, run_loop
from gridparley.testbed.fleet import FleetOutcome, OutcomeRequest
from gridparley.testbed.layout import can_fork
from gridparley.testbed.wiring import Wiring
from protocol.common.errors import InputError
from protocol.transport.broker import Broker


class WorkerError(RuntimeError):
    """A worker process failed."""


class Worker:
    """A process that hosts homes. It is told the broker and then the request, and answers."""

    def __init__(self, wiring: Wiring, number: int) -> None:
        context: Any = multiprocessing.get_context("fork" if can_fork() else "spawn")
        self._pipe, far_end = context.Pipe()
        self._process = context.Process(target=_main, args=(wiring, number, far_end), daemon=True)
        self._process.start()
        far_end.close()

    def tell(self, what: Broker | OutcomeRequest) -> None:
        """Send the worker its next instruction."""
        self._pipe.send(what)

    async def outcome(self) -> FleetOutcome:
        """Wait for the worker's answer, and raise its error if it failed."""
        try:
            answer = await _received(self._pipe)
        except (EOFError, OSError):
            raise WorkerError("a worker process died; the machine may be out of memory") from None
        if isinstance(answer, Exception):
            raise answer
        assert isinstance(answer, FleetOutcome)
        return answer

    def stop(self) -> None:
        """Kill the process, and wait until it has gone."""
        self._process.kill()
        self._process.join()
        self._pipe.close()


async def _received(pipe: Pipe) -> object:
    # Polling works on every platform, and leaves no thread that Ctrl-C would have to wait for.
    while not pipe.poll():  # noqa: ASYNC110
        await asyncio.sleep(0.02)
    return pipe.recv()


def _main(wiring: Wiring, number: int, pipe: Pipe) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides when to stop
    collect_garbage_seldom()
    threading.Thread(target=end_with_parent, daemon=True).start()
    try:
        pipe.send(run_loop(_host(wiring, number, pipe)))
    except InputError as error:
        # Once Dask is imported, pickling an error takes along its causes, which may not pickle.
        pipe.send(InputError(str(error)))
    except Exception:
        pipe.send(WorkerError(f"a worker process failed:\n{traceback.format_exc()}"))


async def _host(wiring: Wiring, number: int, pipe: Pipe) -> FleetOutcome:
    fleet = wiring.fleet(number)
    broker = await _received(pipe)
    assert isinstance(broker, Broker)
    async with linked(fleet.nodes(), broker, leave_no_trace=True):
        request = await _received(pipe)
    assert isinstance(request, OutcomeRequest)
    return fleet.outcome(request)


def end_with_parent() -> None:
    """Wait for the parent process to end, and then end this one."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
