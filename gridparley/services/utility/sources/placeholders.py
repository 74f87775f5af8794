"""Dates and secrets in the address of a price source, such as `{day:%Y%m%d}` or `{env:TOKEN}`."""

import os
import re
from collections.abc import Callable, Sequence
from datetime import date, datetime, time
from urllib.parse import quote, quote_plus, unquote
from zoneinfo import ZoneInfo

from protocol.common.errors import InputError
from protocol.common.plugins import suggestion
from protocol.horizon import Horizon, instant_of

_PLACEHOLDER = re.compile(r"\{(\w+)(?::([^{}]*))?\}")
_NAMES = ("day", "start", "end", "start_ms", "end_ms", "env")
_SHORTEST_SECRET, _LONGEST_SHOWN = 8, 700
_UTC_FORMAT = "%Y-%m-%dT%H:%M:%SZ"


def check_names(template: str) -> None:
    """Raise ValueError if the template holds a placeholder that does not exist."""
    for name, _ in _PLACEHOLDER.findall(template):
        if name not in _NAMES:
            raise ValueError(f"there is no placeholder {{{name}}}; {suggestion(name, _NAMES)}")


def with_variables(template: str) -> str:
    """The text with each `{env:NAME}` filled in. Raises InputError if one is not set."""
    return _PLACEHOLDER.sub(lambda at: _variable(at[2]) if at[1] == "env" else at[0], template)


def secrets_in(templates: Sequence[str]) -> list[str]:
    """What the environment puts into these texts, and each word of them that may be a token."""
    named = [pair for template in templates for pair in _PLACEHOLDER.findall(template)]
    words = [word for template in templates for word in re.split(r"[/?&=\s]", template)]
    given = [_variable(detail) for name, detail in named if name == "env"]
    return given + [word for word in words if len(word) >= _SHORTEST_SECRET]


def shown(text: str, secrets: Sequence[str]) -> str:
    """A server's words as one line of bounded length, with any secret that it repeats blanked."""
    forms = {
        form
        for each in secrets
        for form in (each, quote(each, safe=":/"), quote_plus(each), unquote(each))
    }
    for secret in sorted(forms, key=len, reverse=True):
        # A very short secret is blanked only as a whole word, or no sentence would be left.
        pattern = re.escape(secret)
        text = re.sub(pattern if len(secret) > 3 else rf"(?<!\w){pattern}(?!\w)", "***", text)
    line = " ".join("".join(c if c.isprintable() else " " for c in text).split())
    return line if len(line) <= _LONGEST_SHOWN else f"{line[:_LONGEST_SHOWN]}..."


def filled(template: str, horizon: Horizon, escape: Callable[[str], str] = str) -> list[str]:
    """One text, or with `{day}` one for each local day that the horizon touches."""
    days = sorted({start.date() for start in horizon.local_starts()})
    start = instant_of(datetime.combine(days[0], time()), horizon.timezone)

    def on(day: date) -> str:
        midnight = datetime.combine(day, time(), ZoneInfo(horizon.timezone))
        instants = {"day": midnight, "start": start, "end": horizon.end}
        return _PLACEHOLDER.sub(lambda found: escape(_value(found, instants)), template)

    return list(dict.fromkeys(map(on, days)))


def _value(placeholder: re.Match[str], instants: dict[str, datetime]) -> str:
    name, detail = placeholder.groups("")
    if name == "env":
        return _variable(detail)
    if name.endswith("_ms"):
        return str(1000 * int(instants[name.removesuffix("_ms")].timestamp()))
    return instants[name].strftime(detail or ("%Y-%m-%d" if name == "day" else _UTC_FORMAT))


def _variable(name: str) -> str:
    if not (value := os.environ.get(name, "").strip()):
        raise InputError(f"the environment variable {name!r} is not set; set it for this service")
    return value
