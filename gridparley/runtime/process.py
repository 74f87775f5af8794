"""How a long-running node logs, reports its health and stops."""

import asyncio
import json
import logging
import signal
import sys
from collections.abc import Coroutine
from datetime import UTC, datetime
from typing import Any, TypeVar

from gridparley.runtime.links import run_loop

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
    """Log to standard error, as plain lines or as one JSON object a line."""
    handler = logging.StreamHandler(sys.stderr)
    plain = logging.Formatter("%(asctime)s %(levelname)s %(message)s")
    handler.setFormatter(_JsonLines() if as_json else plain)
    logging.basicConfig(handlers=[handler], force=True)
    logging.getLogger("gridparley").setLevel(logging.INFO)


def run_until_stopped(main: Coroutine[Any, Any, Value]) -> Value | None:
    """Run `main`. Ctrl-C or SIGTERM cancels it, and the result is then None."""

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
