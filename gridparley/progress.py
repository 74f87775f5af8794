"""Say how far a long job has come, in the log `gridparley.progress`. Short jobs say nothing."""

import logging
import sys
import time

from gridparley.formatting import counted

MANY_HOMES = 5000
_EVERY_S = 2.0
log = logging.getLogger(__name__)


class _Aside(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr, flush=True)


def show_progress() -> None:
    """Print it on standard error, which `--json` leaves free."""
    log.handlers, log.propagate = [_Aside()], False
    log.setLevel(logging.INFO)


class Progress:
    """One stage of a job, which takes a `total` of homes or other things in turn.

    It starts no thread, as a process that has one cannot fork its workers.
    """

    def __init__(self, doing: str, total: int, noun: str = "home") -> None:
        self._doing, self._total, self._noun, self._done = doing, total, noun, 0
        self._said_s, self._has_said = time.monotonic(), False
        if total >= MANY_HOMES:
            self._say()

    def advance(self, count: int = 1) -> None:
        """Count so many more as done."""
        self._done += count
        is_due = time.monotonic() - self._said_s >= _EVERY_S
        if self._has_said if self._done == self._total else is_due:
            self._say()

    def _say(self) -> None:
        log.info("%s: %s of %s", self._doing, f"{self._done:,}", counted(self._total, self._noun))
        self._said_s, self._has_said = time.monotonic(), True
