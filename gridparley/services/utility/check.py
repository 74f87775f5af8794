"""`--check`: read all that the service would, without joining the broker or writing a file."""

from collections.abc import Iterator
from contextlib import closing

from gridparley.output_files import check_can_write
from gridparley.services.utility.setup import UtilitySetup
from gridparley.services.utility.sources.check import source_findings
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
    for path in filter(None, (config.state_file, config.openadr.file if config.openadr else None)):
        check_can_write(path)
    if config.state_file.exists() and config.state_file.stat().st_size:
        with closing(UtilityStore(config.state_file, read_only=True)) as store:
            yield f"State: {config.state_file}, {len(store.entries()):,} negotiation(s)."
    yield f"Next scheduled negotiation: {local(timetable.next_due(now), timetable.timezone)}."
    yield f"One now would plan {span(timetable.outlook(now))}, by {site.mechanism.name}."
    yield from source_findings(site.prices, horizon, now)
    yield f"{site.path} is in order."
