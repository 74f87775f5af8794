"""Spans of time and tables as text, for the status and for the report on a span."""

from collections.abc import Iterator, Sequence
from datetime import datetime


def duration(minutes: float) -> str:
    """Such as "45 min" or "3 h 15 min"."""
    if 0 < minutes < 1:
        return f"{60 * minutes:.0f} s"
    hours, rest = divmod(round(minutes), 60)
    return " ".join([f"{hours:,} h"] * bool(hours) + [f"{rest} min"] * bool(rest or not hours))


def span_text(start: datetime, end: datetime) -> str:
    """A span by the clock of its own zone, with the day given once where that will do."""
    until = f"{end:%H:%M}" if end.date() == start.date() else f"{end:%Y-%m-%d %H:%M}"
    return f"{start:%Y-%m-%d %H:%M} to {until}"


def aligned(table: Sequence[Sequence[str]]) -> Iterator[str]:
    """A table as lines, with every column but the first aligned to the right."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for first, *others in table:
        cells = (cell.rjust(width) for cell, width in zip(others, widths[1:], strict=True))
        yield "  ".join([first.ljust(widths[0]), *cells])
