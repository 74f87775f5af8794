"""What `gridparley utility --check` finds out about the source of prices and the VTN."""

from collections.abc import Iterator
from datetime import datetime

from gridparley.formatting import counted
from gridparley.services.utility.sources import placeholders
from gridparley.services.utility.sources.prices import PriceSource
from gridparley.services.utility.sources.ven import Ven
from gridparley.services.utility.sources.vtn_events import read_limits
from protocol.common.errors import InputError
from protocol.horizon import Horizon
from utility_node.operations.price_cache import PriceCache
from utility_node.operations.timetable import local


def source_findings(source: PriceSource, horizon: Horizon, now: datetime) -> Iterator[str]:
    """Ask each source once. Raises InputError at a fault; prices that are only late are none."""
    if source.ven is not None:
        yield from _vtn_findings(source.ven, now)
    fetch = source.fetch(horizon)
    if prices := fetch.per_kwh.values():
        span = f"{min(prices):.4g} to {max(prices):.4g} {source.table.currency}".rstrip()
        yield f"Prices from {source.name}: {span} per kWh."
    elif fetch.problem or not fetch.unpublished:
        raise InputError(fetch.problem or f"{source.name}: it has no price near today")
    if missing := PriceCache(fetch.per_kwh).missing(horizon):
        first = local(missing[0], horizon.timezone)
        yield f"Warning: {len(missing)} slots lack their price, the first at {first}."
        if fetch.unpublished:
            yield f"The source answers that {fetch.unpublished}."
    for warning in filter(None, (fetch.problem, *fetch.warnings)):
        yield f"Warning: {warning.rstrip('.')}."


def _vtn_findings(ven: Ven, now: datetime) -> Iterator[str]:
    try:
        events = ven.events()
    except InputError as error:
        raise InputError(placeholders.shown(f"{ven.name}: {error}", ven.secrets())) from None
    limits, problem = read_limits(events, now) if ven.table.limits else ([], None)
    found = f"{counted(events, 'event')}, with {counted(limits, 'limit')} to follow"
    yield f"OpenADR: {ven.name} has {found}."
    if problem:
        yield f"Warning: {placeholders.shown(problem, ven.secrets())}."
