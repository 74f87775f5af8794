"""`--check`: read all that the service would, without joining the broker or writing a file."""

from collections.abc import Iterator
from contextlib import closing
from datetime import timedelta

import numpy as np

from gridparley.output_files import check_can_write
from gridparley.runtime.access import read_secret
from gridparley.services.utility.config import FieldSupply
from gridparley.services.utility.network import network_findings
from gridparley.services.utility.setup import UtilitySetup
from gridparley.services.utility.sources.check import source_findings
from protocol.common.errors import InputError
from protocol.transport.certificates import expiry_warning
from utility_node.operations.timetable import local, span
from utility_node.store import UtilityStore


def findings(site: UtilitySetup) -> Iterator[str]:
    """Raises InputError at the first fault. Prices that are merely late are none."""
    config, timetable = site.config, site.timetable
    now = config.clock.now()
    horizon = timetable.horizon(now)
    yield f"Broker: {site.broker.url} (not contacted)."
    if expired := expiry_warning(site.broker.cert_file, ahead=timedelta()):
        raise InputError(f"{site.broker.cert_file}: {expired}")
    if expiring := expiry_warning(site.broker.cert_file):
        yield f"Warning: {expiring}."
    if site.enrolment is None:
        yield "Enrolment: open to any home that the broker lets in."
    else:
        yield f"Enrolment: {len(site.enrolment.connection_kw):,} member(s)."
        yield from _doubtful_limits(config.supply, sum(site.enrolment.connection_kw.values()))
    if site.network is not None:
        is_known = site.enrolment is not None and not site.enrolment.aggregators
        enrolled = site.enrolment.connection_kw if site.enrolment and is_known else None
        yield from network_findings(site.network, enrolled)
        yield from (f"Note: {note}." for note in site.network_doubts())
    source = f"a {config.meter.kind} meter (not read)" if config.meter else "the homes' reports"
    yield f"Live load: from {source}; {'shed' if config.control.shed else 'only watched'}."
    if config.secret_file.exists():
        read_secret(config.secret_file)
    else:
        check_can_write(config.secret_file)
    events = (config.openadr.file, config.openadr.envelopes_file) if config.openadr else ()
    for path in filter(None, (config.state_file, *events)):
        check_can_write(path)
    if config.state_file.exists() and config.state_file.stat().st_size:
        with closing(UtilityStore(config.state_file, read_only=True)) as store:
            yield f"State: {config.state_file}, {len(store.entries()):,} negotiation(s)."
    yield f"Next scheduled negotiation: {local(timetable.next_due(now), timetable.timezone)}."
    yield f"One now would plan {span(timetable.outlook(now))}, by {site.mechanism.name}."
    yield from source_findings(site.prices, horizon, now)
    yield f"{site.path} is in order."


def _doubtful_limits(supply: FieldSupply, connections_kw: float) -> Iterator[str]:
    for key in ("import_limit_kw", "export_limit_kw"):
        limit_kw = getattr(supply, key)
        if limit_kw is not None and 0 < 10 * connections_kw < np.min(limit_kw):
            yield (
                f"Warning: {key} is over ten times the {connections_kw:g} kW of all enrolled "
                "connections. If it is in watts, divide it by 1,000."
            )
