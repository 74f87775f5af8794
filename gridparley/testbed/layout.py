"""How a run spreads its homes over processes and connections, and what controls them."""

import multiprocessing
import os
import sys
import threading
from dataclasses import dataclass
from enum import StrEnum

from protocol.common.errors import InputError

MEMORY, EMBEDDED = "memory", "embedded"
_MOST_OWN_CONNECTIONS = 200
_LEAST_HOMES_PER_WORKER = 25
_BATCHED_PER_HOME = 400  # so many homes in a batch are worth as much of a worker as one outside
_MOST_WORKERS = 256


class Connection(StrEnum):
    """Which simulated homes share a connection to the broker."""

    HOME = "home"  # each home has its own
    SHARD = "shard"  # a worker's homes share one, and each still sends its own messages
    AGGREGATOR = "aggregator"  # a worker's homes answer an aggregator there, which sends their sum
    BATCH = "batch"  # the same, with the homes held as arrays wherever they can be

    @property
    def is_summed(self) -> bool:
        """Whether each worker has an aggregator of its own."""
        return self in (Connection.AGGREGATOR, Connection.BATCH)


class ControlMode(StrEnum):
    """What runs the devices between two negotiations."""

    PLAN = "plan"  # they keep to the day's plan, whatever the meter shows
    LIVE = "live"  # the field's own home and utility services, in virtual time


@dataclass(frozen=True)
class Layout:
    """The number of worker processes, and how their homes connect."""

    workers: int
    connection: Connection

    @classmethod
    def choose(
        cls,
        homes: int,
        broker: str,
        workers: int | None,
        connection: Connection | None,
        batched: int = 0,
    ) -> "Layout":
        """Fill in what the user left open. A compiled batch can hold `batched` of the homes."""
        if workers is not None and not 1 <= workers <= _MOST_WORKERS:
            raise InputError(f"{workers} workers is out of range; use 1 to {_MOST_WORKERS}")
        if broker == MEMORY:
            if workers not in (None, 1):
                raise InputError("the memory broker is one process; use --broker embedded")
            return cls(1, connection or Connection.HOME)
        if workers is None:
            work = homes
            if connection is Connection.BATCH:
                work += batched // _BATCHED_PER_HOME - batched
            # A spawned worker would import the user's script again, so that needs asking for.
            workers = min(usable_cores(), work // _LEAST_HOMES_PER_WORKER) if can_fork() else 1
        return cls(max(1, min(workers, homes)), connection or default_connection(homes))

    @property
    def threads(self) -> int:
        """How many threads a worker's batch may use: the cores that the workers leave idle."""
        is_one_of_many = self.workers == 1 and multiprocessing.parent_process() is not None
        return 1 if is_one_of_many else max(usable_cores() // self.workers, 1)

    def __str__(self) -> str:
        processes = "1 process" if self.workers == 1 else f"{self.workers} worker processes"
        each = {
            Connection.HOME: "a connection for each home",
            Connection.SHARD: "a connection for each shard",
            Connection.AGGREGATOR: "an aggregator and a connection for each shard",
            Connection.BATCH: "homes in batches, and a connection for each shard",
        }
        return f"{processes}, {each[self.connection]}"


def default_connection(homes: int) -> Connection:
    """Give each home its own connection while there are few, and else use aggregators."""
    return Connection.HOME if homes <= _MOST_OWN_CONNECTIONS else Connection.AGGREGATOR


def usable_cores() -> int:
    """The number of cores that this process may run on."""
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def can_fork() -> bool:
    """A fork starts at once and shares memory, but is safe only with no other thread."""
    is_alone = threading.active_count() == 1 and not multiprocessing.current_process().daemon
    return sys.platform == "linux" and is_alone
