"""`gridparley utility --config FILE`."""

import asyncio
import logging
from contextlib import closing
from pathlib import Path

from gridparley.report.live import live_pages
from gridparley.report.terminal import say
from gridparley.runtime.hosting import Host
from gridparley.runtime.http_server import Page
from gridparley.runtime.process import run_until_stopped, start_logging
from gridparley.services.utility.assembly import UtilityService
from gridparley.services.utility.check import findings
from gridparley.services.utility.monitoring.live_status import service_metrics, status_of
from gridparley.services.utility.setup import UtilitySetup
from utility_node.store import UtilityStore

_log = logging.getLogger("gridparley.utility")


def main(config: Path, *, check: bool, json_logs: bool) -> None:
    """Run the utility until it is stopped or, with `check`, only check its configuration."""
    start_logging(as_json=json_logs)
    site = UtilitySetup(config)
    if check:
        for line in findings(site):
            say(line)
        return
    with closing(UtilityStore(site.config.state_file, keep=site.config.keep_negotiations)) as store:
        run_until_stopped(_serve(site, store))
    _log.info("stopped")


async def _serve(site: UtilitySetup, store: UtilityStore) -> None:
    service = UtilityService(site, store)

    def status() -> Page:
        return Page(status_of(service).model_dump_json().encode(), "application/json")

    broker, http = site.broker, site.config.http
    report = live_pages(service.utility, currency=site.config.supply.currency, earlier=store.load())
    pages = {**report, "/status": status}
    host = Host(broker, http.port, http.host)
    async with host.hosting([service.node()], lambda: service_metrics(service), pages):
        _log.info("the utility runs on %s, with HTTP on %s:%d", broker.url, http.host, http.port)
        await asyncio.Event().wait()
