"""How a long-running node logs, reports its health and stops."""

import asyncio
import json
import logging
import signal
import sys
from collections.abc import Coroutine, Sequence
from datetime import UTC, datetime
from typing import Any, TypeVar

from gridparley.runtime.links import run_loop
from protocol.transport.mqtt import Link

Value = TypeVar("Value")


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": super().format(record),
        }
        return json.dumps(entry)


def start_logging(*, as_json: bool = False) -> None:
    handler = logging.StreamHandler(sys.stderr)
    plain = logging.Formatter("%(asctime)s %(levelname)s %(message)s")
    handler.setFormatter(_JsonLines() if as_json else plain)
    logging.basicConfig(handlers=[handler], force=True)
    logging.getLogger("gridparley").setLevel(logging.INFO)


def link_problem(links: Sequence[Link]) -> str | None:
    down = next((link for link in links if not link.online.is_set()), None)
    return f"no link to the broker: {down.last_error or 'connecting'}" if down else None


def run_until_stopped(main: Coroutine[Any, Any, Value]) -> Value | None:
    """Ctrl-C or SIGTERM cancels `main`, which then cleans up; that gives None."""

    async def stoppable() -> Value | None:
        task, loop = asyncio.create_task(main, name="main"), asyncio.get_running_loop()

        def stop(*_: object) -> None:
            if not task.cancelling():
                loop.call_soon_threadsafe(task.cancel)

        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, stop)
        await asyncio.wait([task])
        return None if task.cancelled() else task.result()

    return run_loop(stoppable())
