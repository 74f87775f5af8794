"""The remedy for a mistyped key, which must never be a key that means something else."""

import difflib
import re
from collections.abc import Iterable

_UNITS = re.compile(r"[km]?wh?|kva|a|amps|[cfk]|m?s|seconds|minutes|hours?|slots|percent|litres")
# Words that set a key apart from its twin.
_QUALIFIER_PAIRS = "min/max import/export on/off charge/discharge initial/final heating/cooling"
_QUALIFIERS = frozenset(re.split("[ /]", f"{_QUALIFIER_PAIRS} indoor/outdoor start/end"))

# What people call a key who know it from elsewhere.
_SYNONYMS = {
    "by": ("until", "deadline", "departure", "ready_by"),
    "from": ("arrival", "after"),
    "until": ("to", "by"),
    "days": ("weekdays",),
    "max_kw": ("charge_kw", "max_charge_kw", "max_power_kw"),
    "discharge_kw": ("max_discharge_kw",),
    "grid_charging": ("grid_charge", "charge_from_grid"),
    "min_on_minutes": ("min_run_minutes", "min_runtime_minutes"),
    "min_off_minutes": ("min_rest_minutes", "min_pause_minutes"),
    "export_price_per_kwh": ("feed_in_per_kwh", "feed_in_price_per_kwh"),
}


def key_hint(key: str, known: Iterable[str]) -> str:
    """The nearest known key with the same unit and meaning, or else all of them."""
    choices = sorted(known)
    for choice in choices:
        if key.lower() in _SYNONYMS.get(choice, ()):
            return f"did you mean {choice!r}?"
    alike = [choice for choice in choices if _may_mean(key, choice)]
    nearest = difflib.get_close_matches(key.lower(), alike, n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"use one of: {', '.join(choices)}"


def _may_mean(word: str, choice: str) -> bool:
    """Whether `word` can be a slip for `choice`: it may leave parts out, but says nothing else."""
    typed, meant = (re.split(r"[-_ ]+", each.lower()) for each in (word, choice))
    if "".join(typed) == "".join(meant):
        return True
    typed_units, meant_units = (list(filter(_UNITS.fullmatch, each)) for each in (typed, meant))
    if typed_units and typed_units != meant_units:
        return False
    if _QUALIFIERS & set(typed) - set(meant):
        return False
    # A qualifier that was not typed, even with a slip, would be a guess at the meaning.
    others = [part for part in typed if part not in meant]
    if any(not _is_slip(part, others) for part in _QUALIFIERS & set(meant) - set(typed)):
        return False
    rest = [part for part in meant if part not in typed]
    return len(typed) == 1 or all(part.isdigit() or _is_slip(part, rest) for part in others)


def _is_slip(part: str, others: list[str]) -> bool:
    return any(
        other and (part.startswith(other) or other.startswith(part)) for other in others
    ) or (bool(difflib.get_close_matches(part, others, n=1, cutoff=0.6)))
