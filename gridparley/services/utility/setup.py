"""What a configuration comes to once its bundle is read and its mechanism found."""

import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from gridparley.formatting import some
from gridparley.mechanism import DEFAULT_MECHANISM, Mechanism, find_mechanism
from gridparley.services.bundle import read_bundle
from gridparley.services.utility.config import UtilityConfig, read_config
from gridparley.services.utility.network import placed
from gridparley.services.utility.sources.prices import PriceSource, stamp
from gridparley.services.utility.sources.settings import by_clock
from protocol.common.errors import InputError, naming
from protocol.horizon import Horizon
from protocol.topics import UTILITY
from utility_node.market.limits import Limits
from utility_node.market.supply import Supply
from utility_node.network.feeder import FeederNetwork
from utility_node.operations.price_cache import Priced
from utility_node.operations.price_poller import PriceFetch
from utility_node.operations.scheduler import Enrolment
from utility_node.pricing.base import WarmStart
from utility_node.rounds.negotiation import NegotiationTask

_log = logging.getLogger("gridparley.utility")


class UtilitySetup:
    """Raises InputError for all that would stop the service later, and changes nothing.

    All is read from the file at `path`, except what a simulation gives in its place: the `config`
    itself (then `path` only names it in errors), the `mechanism`, the `enrolment`, the `network`,
    and a function to `fetch_prices`.
    """

    def __init__(
        self,
        path: Path,
        config: UtilityConfig | None = None,
        *,
        mechanism: Mechanism | None = None,
        enrolment: Enrolment | None = None,
        network: FeederNetwork | None = None,
        fetch_prices: Callable[[Horizon], PriceFetch] | None = None,
    ) -> None:
        self.path, self.config = path, config or read_config(path)
        self.timetable = self.config.timetable()
        self.enrolment = enrolment
        self._enrolment_stamp: object = None
        with naming(path):
            name = self.config.mechanism.name or DEFAULT_MECHANISM
            self.mechanism = mechanism or find_mechanism(name)
            self.meter = self.config.feeder_meter(path.parent, self.config.clock)
            self.prices = PriceSource.of(self.config.supply, self.config.openadr)
            self.fetch_prices = fetch_prices or self.prices.fetch
            self._read_identity()
            self._check_folders()
            self.network, self._network_notes = network, list[str]()
            if network is None and self.config.network is not None:
                self.network, self._network_notes = placed(self.config.network, self._homes())
        horizon = self.timetable.horizon(self.config.clock.now())
        if self.task(Priced(horizon, by_clock(0.0, horizon))).rule.simulates_time:
            raise InputError(
                f"{path}: [mechanism]: {self.mechanism.name} plays simulated slots or days, so it "
                "is for `gridparley run`; a service needs one that plans ahead, such as proximal"
            )

    def network_doubts(self) -> list[str]:
        """What was assumed of the network, and whether the mechanism can plan for it."""
        if self.network and self.network.enforce and self.mechanism.name != DEFAULT_MECHANISM:
            doubt = (
                f"{self.mechanism.name} does not plan for the network, so only envelopes and caps "
                f"keep it; use {DEFAULT_MECHANISM}"
            )
            return [*self._network_notes, doubt]
        return self._network_notes

    def limits(self, horizon: Horizon) -> Limits:
        """The configured limits of these slots, with no event and no reserve."""
        table = self.config.supply
        limits_kw = (
            None if limit is None else by_clock(limit, horizon)
            for limit in (table.import_limit_kw, table.export_limit_kw)
        )
        return Limits.of(horizon.slots, *limits_kw)

    def task(
        self, priced: Priced, warm_start: WarmStart | None = None, limits: Limits | None = None
    ) -> NegotiationTask:
        """What to negotiate at these prices; by default, within the configured limits."""
        horizon, table = priced.horizon, self.config.mechanism
        slope = by_clock(self.config.supply.slope, horizon)
        task = self.mechanism.task(
            horizon,
            Supply(priced.price_per_kwh, slope, limits or self.limits(horizon), horizon.slot_hours),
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
        if is_new and self.network and (new := sorted(self._homes() - set(self.network.home_ids))):
            _log.warning(
                "the network leaves out %s; add to [network.homes], and restart", some(new)
            )
        return enrolment if is_new else None

    def _homes(self) -> set[str]:
        """The enrolled members that are no aggregators."""
        enrolment = self.enrolment or Enrolment({})
        return enrolment.connection_kw.keys() - set(enrolment.aggregators)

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
        for key, path in self.config.openadr or ():
            if isinstance(path, Path) and path.is_dir():
                raise InputError(f"[openadr] {key}: {path} is a folder; name a file in it")


def _enrolment_in(folder: Path) -> Enrolment:
    bundle = read_bundle(folder)
    if bundle.enrolment is None:
        raise InputError(f"{folder} has no enrolment.toml; copy the bundle again")
    return Enrolment(bundle.enrolment, bundle.aggregators)
