"""`--check`: read all that the service would, without joining the broker or writing a file."""

from collections.abc import Iterator
from contextlib import closing

from gridparley.output_files import check_can_write
from gridparley.services.utility.setup import UtilitySetup
from protocol.common.errors import InputError
from utility_node.operations.price_cache import PriceCache
from utility_node.operations.timetable import local, span
from utility_node.store import UtilityStore


def findings(site: UtilitySetup) -> Iterator[str]:
    """Raises InputError at the first fault. Prices that are merely late are none."""
    config, timetable = site.config, site.timetable
    now = config.clock.now()
    horizon = timetable.horizon(now)
    yield f"Broker: {site.broker.url} (not contacted)."
    if site.enrolment is None:
        yield "Enrolment: open to any home that the broker lets in."
    else:
        yield f"Enrolment: {len(site.enrolment.connection_kw):,} member(s)."
    for path in (config.state_file, *([config.openadr.file] if config.openadr else [])):
        check_can_write(path)
    if config.state_file.exists() and config.state_file.stat().st_size:
        with closing(UtilityStore(config.state_file, read_only=True)) as store:
            yield f"State: {config.state_file}, {len(store.entries()):,} negotiation(s)."
    yield f"Next scheduled negotiation: {local(timetable.next_due(now), timetable.timezone)}."
    yield f"One now would plan {span(timetable.outlook(now))}, by {site.mechanism.name}."
    look = site.prices.fetch(horizon)
    if not look.per_kwh:
        raise InputError(look.problem or f"{site.prices.name}: it has no price near today")
    prices = look.per_kwh.values()
    yield f"Prices from {site.prices.name}: {min(prices):.4g} to {max(prices):.4g} per kWh."
    if missing := PriceCache(look.per_kwh).missing(horizon):
        first = local(missing[0], timetable.timezone)
        yield f"Warning: {len(missing)} slots lack their price, the first at {first}."
    if look.problem:
        yield f"Warning: {look.problem}."
    yield f"{site.path} is in order."
