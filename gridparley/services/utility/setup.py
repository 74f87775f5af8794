"""What a configuration comes to once its bundle is read and its mechanism found."""

import logging
from dataclasses import replace
from pathlib import Path

from gridparley.mechanism import DEFAULT_MECHANISM, find_mechanism
from gridparley.services.bundle import read_bundle
from gridparley.services.utility.config import read_config
from gridparley.services.utility.sources.prices import PriceSource, stamp
from gridparley.services.utility.sources.settings import by_clock
from protocol.common.arrays import Floats
from protocol.common.errors import InputError, naming
from protocol.horizon import Horizon
from protocol.topics import UTILITY
from utility_node.market.limits import Limits
from utility_node.market.supply import Supply
from utility_node.operations.price_cache import Priced
from utility_node.operations.scheduler import Enrolment
from utility_node.pricing.base import WarmStart
from utility_node.rounds.negotiation import NegotiationTask

_log = logging.getLogger("gridparley.utility")


class UtilitySetup:
    """Raises InputError for all that would stop the service later, and changes nothing."""

    def __init__(self, path: Path) -> None:
        self.path, self.config = path, read_config(path)
        self.timetable = self.config.timetable()
        self.enrolment: Enrolment | None = None
        self._enrolment_stamp: object = None
        with naming(path):
            self.mechanism = find_mechanism(self.config.mechanism.name or DEFAULT_MECHANISM)
            self.prices = PriceSource.of(self.config.supply, self.config.openadr)
            self._read_identity()
            self._check_folders()
        horizon = self.timetable.horizon(self.config.clock.now())
        if self.task(Priced(horizon, by_clock(0.0, horizon))).rule.simulates_time:
            raise InputError(
                f"{path}: [mechanism]: {self.mechanism.name} plays simulated slots or days, so it "
                "is for `gridparley run`; a service needs one that plans ahead, such as proximal"
            )

    def task(self, priced: Priced, warm_start: WarmStart | None = None) -> NegotiationTask:
        horizon, table = priced.horizon, self.config.mechanism
        task = self.mechanism.task(
            horizon,
            self._supply(horizon, priced.price_per_kwh),
            table.options,
            str(self.path),
            seed=self.config.seed,
            max_rounds=table.max_rounds,
            gap=table.gap,
        )
        return replace(task, warm_start=warm_start)

    def new_enrolment(self) -> Enrolment | None:
        """The bundle's enrolment, if it has changed. One that cannot be read changes nothing."""
        bundle = self.config.bundle
        if bundle is None or self.enrolment is None:
            return None
        if (latest := stamp(bundle / "enrolment.toml")) == self._enrolment_stamp:
            return None
        self._enrolment_stamp = latest
        try:
            enrolment = _enrolment_in(bundle)
        except InputError as error:
            _log.error("the enrolment stays as it was: %s", error)
            return None
        is_new, self.enrolment = enrolment != self.enrolment, enrolment
        return enrolment if is_new else None

    def _read_identity(self) -> None:
        config = self.config
        if config.bundle is None:
            assert config.broker is not None
            self.broker = config.broker
        elif not (config.bundle / "connection.toml").exists():
            raise InputError(
                f"there is no bundle in {config.bundle}; make one with `gridparley provision "
                "FOLDER`, and name FOLDER/nodes/utility or a copy of it"
            )
        elif (bundle := read_bundle(config.bundle)).id != UTILITY:
            raise InputError(f"{config.bundle} is the bundle of {bundle.id}; name nodes/utility")
        else:
            self.broker = bundle.broker
            self._enrolment_stamp = stamp(config.bundle / "enrolment.toml")
            self.enrolment = _enrolment_in(config.bundle) if config.enrolled_only else None
        self.broker.credentials()
        self.broker.tls_context()
        self.broker.as_watcher().tls_context()

    def _check_folders(self) -> None:
        event = self.config.openadr
        if event and event.file and event.file.is_dir():
            raise InputError(f"[openadr] file: {event.file} is a folder; name a file in it")

    def _supply(self, horizon: Horizon, price_per_kwh: Floats) -> Supply:
        table = self.config.supply
        limits_kw = (
            None if limit is None else by_clock(limit, horizon)
            for limit in (table.import_limit_kw, table.export_limit_kw)
        )
        limits = Limits.of(horizon.slots, *limits_kw)
        return Supply(price_per_kwh, by_clock(table.slope, horizon), limits, horizon.slot_hours)


def _enrolment_in(folder: Path) -> Enrolment:
    bundle = read_bundle(folder)
    if bundle.enrolment is None:
        raise InputError(f"{folder} has no enrolment.toml; copy the bundle again")
    return Enrolment(bundle.enrolment, bundle.aggregators)
