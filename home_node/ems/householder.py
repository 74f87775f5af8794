"""What the householder sees and may ask for. The home's page and Home Assistant are built on it."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

from home_node.ems.controllers.base import DeviceController
from home_node.ems.controllers.ev import EvController
from home_node.ems.controllers.request import NOTABLE_KWH, ControlReason
from home_node.ems.household import Household
from home_node.ems.timeline import DAY_S, Step
from protocol.common.errors import InputError


class PlannedRun(NamedTuple):
    """A span in which a device is planned to be on. Its energy is negative if it gives power."""

    start_s: float
    end_s: float
    energy_kwh: float


@dataclass(frozen=True, slots=True)
class DeviceOverview:
    """One device, now and over the next 24 hours. Times are seconds since 1970."""

    id: str
    name: str
    kind: str
    drawn_kw: float | None
    runs: list[PlannedRun]
    why: str  # a sentence on what it does now
    by_hand: bool
    takes_needs: bool = False  # it is a car, and so has the rest
    has_need: bool = False
    charging_now: bool = False
    due_kwh: float | None = None
    due_by_s: float | None = None
    plugged_in: bool | None = None


@dataclass(frozen=True, slots=True)
class Overview:
    """The whole home, now and over the next 24 hours."""

    mode: str  # following, alone, dry_run, clock_untrusted or opted_out
    opted_out: bool
    hears_utility: bool
    price_per_kwh: float | None  # as negotiated
    planned_kw: float | None
    metered_kw: float | None
    savings: float  # an estimate since control began, in the currency of the prices
    warnings: list[str]
    prices: list[Step]  # what a kWh from the grid costs, with fees and tax
    devices: list[DeviceOverview]


class Householder:
    """Use it on the household's own thread. A wish that makes no sense raises InputError."""

    def __init__(self, household: Household) -> None:
        self._household = household

    @property
    def mode(self) -> str:
        """Who decides for the devices, as one word."""
        household = self._household
        modes = {
            "opted_out": household.is_opted_out,
            "clock_untrusted": not household.moment.is_trusted,
            "dry_run": not household.state.is_live,
            "alone": household.replanner.in_force(household.moment.at_s) is None,
        }
        return next((mode for mode, holds in modes.items() if holds), "following")

    def overview(self) -> Overview:
        """What happens now and tonight, and why."""
        household, replanner = self._household, self._household.replanner
        at_s = household.moment.at_s if household.moment.is_trusted else None
        knows_prices = at_s is not None and bool(replanner.committed)
        return Overview(
            mode=self.mode,
            opted_out=household.is_opted_out,
            hears_utility=household.hears_utility,
            price_per_kwh=at_s and replanner.price_per_kwh(at_s),
            planned_kw=at_s and replanner.planned_kw(at_s),
            metered_kw=household.metering.power_kw,
            savings=household.state.savings,
            warnings=household.warnings,
            prices=list(replanner.import_prices.between(at_s, at_s + DAY_S))
            if at_s and knows_prices
            else [],
            devices=[self._device(each, at_s) for each in household.controllers],
        )

    def need(self, device_id: str, energy_kwh: float, by: datetime) -> None:
        """Have the car `device_id` take `energy_kwh` more by the time `by`, which has a zone."""
        self._car(device_id).need(energy_kwh, by.timestamp())

    def cancel_need(self, device_id: str) -> None:
        """Put the car `device_id` back on its daily job."""
        self._car(device_id).cancel_need()

    def charge_now(self, device_id: str, on: bool) -> None:
        """Start full power for the car `device_id`, or end it if `on` is false."""
        self._car(device_id).charge_now(on)

    def opt_out(self, on: bool) -> None:
        """Leave all devices to themselves for 24 hours, or end that if `on` is false."""
        self._household.catch_up()
        self._household.needs_decision = True
        self._household.opt_out(on)

    def _car(self, device_id: str) -> EvController:
        """The car that a wish is for. The household is brought up to date, and told to act."""
        for controller in self._household.controllers:
            if controller.id == device_id and isinstance(controller, EvController):
                self._household.catch_up()
                self._household.needs_decision = True
                return controller
        raise InputError(f"This home has no car called {device_id[:64]!r}.")

    def _device(self, controller: DeviceController[Any], at_s: float | None) -> DeviceOverview:
        is_planned = at_s is not None and not self._household.is_opted_out
        runs = controller.runs(at_s, at_s + DAY_S) if at_s and is_planned else []
        of_car: dict[str, Any] = {}
        if isinstance(controller, EvController):
            due_kwh = controller.state.due_kwh
            of_car = {
                "takes_needs": True,
                "has_need": controller.has_need and not controller.state.car.is_guess,
                "charging_now": controller.is_charging_now,
                "due_kwh": due_kwh if due_kwh > NOTABLE_KWH else 0.0,
                "due_by_s": controller.state.closes_s or None,
                "plugged_in": controller.is_plugged_in
                if "plugged_in" in controller.device.sensors
                else None,
            }
        return DeviceOverview(
            id=controller.id,
            name=controller.name,
            kind=controller.device.kind,
            drawn_kw=controller.drawn_kw,
            runs=[PlannedRun(*run) for run in runs],
            why=(
                ControlReason.DISOBEYS if controller.power.excess_kw > 0 else controller.reason
            ).value,
            by_hand=controller.actuator.is_overridden,
            **of_car,
        )
