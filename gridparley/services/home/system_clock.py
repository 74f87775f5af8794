"""Ask the operating system whether a time server has set its clock."""

import ctypes
import sys
from functools import cache
from pathlib import Path

_TIME_ERROR = 5  # from adjtimex, while the clock is not synchronised
_TIMEX_BYTES = 512  # more than the structure takes on any processor
_TIMESYNCD_MARK = Path("/run/systemd/timesync/synchronized")


@cache
def _c_library() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def is_synchronised() -> bool:
    """Only Linux is asked. Other systems run on machines that keep time while they are off."""
    if sys.platform != "linux":
        return True
    # With no mode bits set, the call only reads.
    status = _c_library().adjtimex(ctypes.create_string_buffer(_TIMEX_BYTES))
    return _TIMESYNCD_MARK.exists() if status < 0 else bool(status != _TIME_ERROR)
