"""`gridparley aggregator`: one aggregator as a process, with its optional configuration file."""

import asyncio
import logging
from contextlib import nullcontext
from pathlib import Path
from typing import Literal

from pydantic import Field

from gridparley.runtime.hosting import Host
from gridparley.scenario.tables import AggregatorTable
from gridparley.services.bundle import files_beside
from gridparley.services.clock import Clock
from gridparley.services.feeder_meter import FeederTables
from gridparley.toml_files import read_toml, validated
from protocol.common.errors import naming
from protocol.topics import Topics
from protocol.transport.certificates import expiry_warning
from utility_node.aggregator import Aggregator
from utility_node.leader.group import Timing, retry_s_among
from utility_node.leader.roster import Roster
from utility_node.live.control import LiveControl
from utility_node.live.events import LimitSchedule
from utility_node.market.limits import Limits
from utility_node.metrics import aggregator_metrics

_log = logging.getLogger("gridparley.aggregator")


class AggregatorConfig(FeederTables):
    """The tables that an aggregator has in common with the utility."""

    version: Literal[1] = 1
    clock: Clock = Field(default_factory=Clock)


async def serve_aggregator(
    table: AggregatorTable, roster: Roster, homes: int, host: Host, path: Path | None
) -> None:
    """Run until cancelled. `homes` is how many are below it, or 0; `path` is its file, if any."""
    config, meter = AggregatorConfig(), None
    if path is not None:
        config = validated(AggregatorConfig, read_toml(path), path)
        if config.meter_broker is not None:
            meter_broker = files_beside(path.parent, config.meter_broker)
            config = config.model_copy(update={"meter_broker": meter_broker})
        with naming(path):
            meter = config.feeder_meter(path.parent, config.clock)
    if expiring := expiry_warning(host.broker.cert_file):
        _log.warning("%s", expiring)
    limits_kw = (table.import_limit_kw, table.export_limit_kw)
    live = LiveControl(
        LimitSchedule(lambda horizon: Limits.of(horizon.slots, *limits_kw)),
        config.clock,
        config.control,
        feeder_kw=meter.power_kw if meter else None,
    )
    aggregator = Aggregator(
        table.id,
        Topics(host.broker.prefix, table.parent),
        roster,
        Timing(retry_s=retry_s_among(homes)),
        homes_expected=homes,
        live=live,
    )
    async with (
        meter.reading(table.id) if meter else nullcontext(),
        host.hosting([aggregator], lambda: aggregator_metrics(aggregator)),
    ):
        await asyncio.Event().wait()
