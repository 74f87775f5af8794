"""Numbers and lists as people read them, in the terminal, on pages and in errors."""

from collections.abc import Sequence, Sized


def percent(share: float | None) -> str:
    """A share from 0 to 1 as a percentage, or a dash if there is none."""
    return "-" if share is None else f"{100 * share:.3f}%"


def amount(value: float) -> str:
    """Money, in whatever unit the prices have."""
    return f"{value:,.2f}" if abs(value) >= 10 or value == 0 else f"{value:.4g}"


def cost_heading(currency: str) -> str:
    """The heading of a column of costs, with the currency if it is known."""
    return f"cost ({currency})" if currency else "cost"


def counted(things: Sized | int, noun: str) -> str:
    """A count with its noun: "1 home", "1,200 homes"."""
    count = things if isinstance(things, int) else len(things)
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def some(names: Sequence[str], most: int = 8) -> str:
    """The first `most` names, and how many are left out: "a, b and 3 more"."""
    more = len(names) - most
    return ", ".join(names[:most]) + (f" and {more:,} more" if more > 0 else "")
