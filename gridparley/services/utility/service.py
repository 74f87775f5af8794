"""`gridparley utility --config FILE`."""

import asyncio
import logging
from contextlib import closing, nullcontext
from pathlib import Path

from pydantic import BaseModel

from gridparley.report.terminal import say
from gridparley.runtime.hosting import Host
from gridparley.runtime.http_server import Action, Page, Pages
from gridparley.runtime.links import cores_thread
from gridparley.runtime.process import run_until_stopped, start_logging
from gridparley.services.utility.assembly import UtilityService
from gridparley.services.utility.check import findings
from gridparley.services.utility.curtailment import carry_out, own_secret
from gridparley.services.utility.monitoring.live_status import service_metrics
from gridparley.services.utility.monitoring.pages import service_pages
from gridparley.services.utility.setup import UtilitySetup
from protocol.topics import UTILITY
from protocol.transport.certificates import expiry_warning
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
    if expiring := expiry_warning(site.broker.cert_file):
        _log.warning("%s", expiring)
    for doubt in site.network_doubts():
        _log.warning("%s", doubt)
    with closing(UtilityStore(site.config.state_file, keep=site.config.keep_negotiations)) as store:
        run_until_stopped(_serve(site, store))
    _log.info("stopped")


async def _serve(site: UtilitySetup, store: UtilityStore) -> None:
    service = UtilityService(site, store)
    broker, http = site.broker, site.config.http
    secret = own_secret(site.config.secret_file)

    def curtail(body: bytes) -> Page:
        done = cores.submit(lambda: carry_out(body, service.limits, service.clock.now()))
        return _json_page(done.result())

    host = Host(broker, http.port, http.host)
    meter = site.meter.reading(UTILITY) if site.meter else nullcontext()
    with cores_thread() as cores:
        pages: Pages = {**service_pages(service, cores), "/curtail": Action(curtail, secret)}
        nodes = [service.node()]
        async with meter, host.hosting(nodes, lambda: service_metrics(service), pages, cores=cores):
            _log.info(
                "the utility runs on %s, with HTTP on %s:%d", broker.url, http.host, http.port
            )
            await asyncio.Event().wait()


def _json_page(model: BaseModel) -> Page:
    return Page(model.model_dump_json().encode(), "application/json")
