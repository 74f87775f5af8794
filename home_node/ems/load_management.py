"""Share the connection's power among the devices, on what the meter shows now.

The rules:
- Whatever cannot wait is served first: the base load, a running appliance, a device that its owner
  has switched, or one that does not obey. The other loads follow, the least slack first.
- The home's own import limit binds every load that can wait. A cap from the feeder, a share and the
  month's peak bind only what a load does not need for its deadline or its comfort band.
- A load that is off starts only if it would have fitted all through the last ten minutes, and only
  once the load that it pushes out has really stopped.
- Stores come last, and charge or discharge to keep the home within its bounds.
- A surplus goes to the stores, then to loads that can use it, and only then are panels turned down.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from home_node.ems.controllers.base import DeviceController
from home_node.ems.controllers.request import GIVING_WAY, IDLE_KW, Reason, Request, Surroundings

Controller = DeviceController[Any]
_ROUNDING_KW = 1e-3  # a plan may use a limit to the last watt
_RUNNING_LEAD_S = 1800.0  # of slack, so that two equally urgent loads do not keep changing places
_URGENT_S = 900.0  # a load with less slack takes any gap, however short it may prove
_BUDGET_PLAY = 0.1  # of a relay's power, by which it may exceed a bound that is about a mean


class Bounds(NamedTuple):
    """What the home's net load must keep to now, in kW. An export bound is positive."""

    import_limit_kw: float = math.inf  # the connection's own
    export_limit_kw: float = math.inf  # the lowest of its own, a cap and a share
    cap_kw: float = math.inf  # from the leader
    share_kw: float = math.inf  # while it is cut off
    peak_kw: float = math.inf  # what the rest of this quarter-hour may draw
    inverter_kw: float = math.inf
    is_emergency: bool = False  # devices whose owners allow it give up even what they need


class Situation(NamedTuple):
    """The home apart from its devices, in kW."""

    base_kw: float
    recent_base_kw: float  # the highest of the last ten minutes
    planned_kw: float  # the whole home's net load in the plan
    planned_surplus_kw: float  # of the panels over the base load, in the plan
    is_export_cheap: bool


class Grant(NamedTuple):
    """What a device is to draw in kW, and why. None leaves it as it is."""

    power_kw: float | None
    reason: Reason
    at_once: bool = False  # even within its least run time


class LoadManager:
    """One sharing. It leaves `grants`, and the home's net load with the range that it has."""

    def __init__(
        self, requests: Sequence[tuple[Controller, Request]], home: Situation, bounds: Bounds
    ) -> None:
        self.grants: dict[Controller, Grant] = {}
        self.load_kw = home.base_kw  # of all that has been granted so far
        # How far the load could fall or rise from there.
        self.spare_kw = self.allowed_kw = self.headroom_kw = self.step_kw = 0.0
        self.slack_s = math.inf  # of the most urgent load that could yield
        self._home, self._bounds = home, bounds
        self._cars_kw = self._storable_kw = self._inverter_kw = self._not_yet_kw = 0.0
        loads, stores, sources = [], [], []
        for pair in requests:
            controller, request = pair
            if (
                request.wanted_kw is None
                or controller.actuator.is_overridden
                or not controller.can_wait
            ):
                self._leave(controller, request)
            elif controller.is_source:
                sources.append(pair)
                self._count(controller, request.wanted_kw)
            elif controller.is_store or request.wanted_kw < 0:
                stores.append(pair)
                self.load_kw += controller.excess_kw
            else:
                loads.append(pair)
                self.load_kw += controller.excess_kw
        if loads:
            self._serve_loads(loads, stores)
        for controller, request in stores:
            self._serve_store(controller, request)
        absorbs_all = home.is_export_cheap and home.planned_kw > -IDLE_KW
        floor_kw = max(-bounds.export_limit_kw, 0.0 if absorbs_all else -math.inf)
        if self.load_kw < floor_kw - IDLE_KW:
            self._absorb(loads, floor_kw)
        for controller, request in sources:
            self._serve_source(controller, request)

    def _count(self, controller: Controller, power_kw: float) -> None:
        self.load_kw += power_kw
        if controller.is_car:
            self._cars_kw += max(power_kw, 0.0)
        elif controller.is_behind_inverter:
            self._inverter_kw += power_kw

    def _leave(self, controller: Controller, request: Request) -> None:
        is_by_hand = controller.actuator.is_overridden
        self.grants[controller] = Grant(
            request.wanted_kw, Reason.BY_HAND if is_by_hand else request.reason
        )
        self._count(controller, controller.drawn_kw or 0.0)

    def _serve_loads(
        self, loads: list[tuple[Controller, Request]], stores: list[tuple[Controller, Request]]
    ) -> None:
        home = self._home
        # A store's planned discharge makes room for any load, and its reserve for an urgent one.
        supply_kw = reserve_kw = 0.0
        unstopped_kw = sum((each.drawn_kw or 0.0) - each.excess_kw for each, _ in loads)
        for controller, request in stores:
            if not controller.is_coupled or not any(
                each.is_car and r.wanted_kw for each, r in loads
            ):
                supply_kw -= min(request.wanted_kw or 0.0, 0.0)
                reserve_kw -= request.lowest_kw
        if len(loads) > 1:
            loads.sort(key=_urgency)
        solar_kw = home.planned_surplus_kw if home.is_export_cheap else 0.0
        for controller, request in loads:
            drawn_kw = controller.drawn_kw or 0.0
            unstopped_kw -= drawn_kw - controller.excess_kw
            wanted_kw, needed_kw, reason = self._switchable(controller, request)
            if not wanted_kw:
                self.grants[controller] = Grant(0.0, reason)
                self.headroom_kw += request.highest_kw
                self._count(controller, 0.0)
                continue
            if solar_kw > IDLE_KW and wanted_kw > needed_kw:
                # What it has fallen behind by is as much meant as solar as the plan's power is.
                planned_kw = max(controller.plan.value_at(controller.at_s or 0.0) or 0.0, IDLE_KW)
                meant_kw = wanted_kw * min(solar_kw / planned_kw + _ROUNDING_KW, 1.0)
                solar_kw -= planned_kw
                wanted_kw, reason = (
                    self._with_real_sun(controller, wanted_kw, meant_kw),
                    Reason.SOLAR,
                )
                wanted_kw = max(wanted_kw, needed_kw)
            support_kw = reserve_kw if needed_kw else supply_kw
            grant = self._fitted(
                controller, request, wanted_kw, needed_kw, supply_kw, support_kw, reason
            )
            granted_kw = grant.power_kw or 0.0
            free_kw = self._bounds.import_limit_kw + support_kw - self.load_kw - unstopped_kw
            if granted_kw > max(free_kw, controller.power.expected_kw or 0.0) + _ROUNDING_KW:
                # Its room is held for it while the load that it pushes out stops.
                grant = Grant(controller.power.expected_kw or 0.0, Reason.HOME_LIMIT)
            self.grants[controller] = grant
            self._note_load(controller, request, granted_kw, needed_kw, drawn_kw)

    def _switchable(self, controller: Controller, request: Request) -> tuple[float, float, Reason]:
        """What a load wants and needs, given that its switch must rest, or must run on."""
        actuator, switch = controller.actuator, controller.state.switch
        wanted_kw, needed_kw = request.wanted_kw or 0.0, request.needed_kw
        if self._bounds.is_emergency and _may_fall_short(controller, request):
            needed_kw = 0.0
        if switch.was_on and switch.held_s < actuator.min_on_s:
            least_kw = controller.power.least_kw
            needed_kw = max(needed_kw, least_kw * controller.keeps_least_run)
            return max(wanted_kw, least_kw), needed_kw, request.reason
        if switch.was_on is False and switch.held_s < actuator.min_off_s:
            is_shed = wanted_kw and controller.reason in GIVING_WAY
            return (
                0.0,
                0.0,
                controller.reason if is_shed else Reason.WAITING if wanted_kw else request.reason,
            )
        return wanted_kw, min(needed_kw, wanted_kw), request.reason

    def _with_real_sun(self, controller: Controller, wanted_kw: float, meant_kw: float) -> float:
        """A load's power if the part that was meant as solar takes only the real surplus."""
        surplus_kw, least_kw = max(-self.load_kw, 0.0), controller.power.least_kw
        power_kw = wanted_kw - meant_kw + min(meant_kw, surplus_kw)
        if power_kw >= least_kw:
            return power_kw
        # The gap between the two shares keeps a relay from following every cloud.
        switch = controller.state.switch
        is_held = switch.was_on and switch.held_s < controller.actuator.min_on_s
        return (
            least_kw if is_held or power_kw >= (0.4 if switch.was_on else 0.7) * least_kw else 0.0
        )

    def _fitted(
        self,
        controller: Controller,
        request: Request,
        wanted_kw: float,
        needed_kw: float,
        supply_kw: float,
        support_kw: float,
        reason: Reason,
    ) -> Grant:
        """The most of `wanted_kw` that the bounds leave room for."""
        bounds, power, used_kw = self._bounds, controller.power, self.load_kw
        least_kw, is_on = power.least_kw, bool(controller.actuator.power_kw)
        lull_kw = 0.0  # by which the base load has lately been higher
        if not is_on and least_kw > IDLE_KW and request.slack_s > _URGENT_S:
            lull_kw = self._home.recent_base_kw - self._home.base_kw
        # A share and a peak are about means, so a load that pulses counts at its planned power.
        planned_kw = controller.plan.value_at(controller.at_s or 0.0) or least_kw
        play_kw = (
            _BUDGET_PLAY * least_kw if controller.is_on_relay else max(least_kw - planned_kw, 0)
        )
        if is_on and controller.is_on_relay:
            least_kw = min(least_kw, _taken_kw(controller, wanted_kw))
        granted_kw, at_once = wanted_kw, False
        for bound_kw, why in (
            (bounds.cap_kw + supply_kw, Reason.FEEDER_LIMIT),
            (bounds.share_kw + supply_kw + play_kw - lull_kw, Reason.FEEDER_LIMIT),
            (bounds.peak_kw + supply_kw + play_kw - lull_kw, Reason.MONTHLY_PEAK),
        ):
            room_kw = max(bound_kw - used_kw, needed_kw)
            if granted_kw > room_kw + _ROUNDING_KW and not (
                controller.is_on_relay and room_kw >= least_kw
            ):
                granted_kw, reason, at_once = room_kw, why, True
                if granted_kw < least_kw:
                    granted_kw = least_kw if needed_kw else 0.0
        room_kw = max(bounds.import_limit_kw + support_kw - used_kw, 0.0)
        if room_kw - lull_kw < least_kw - _ROUNDING_KW:
            return Grant(0.0, Reason.HOME_LIMIT if granted_kw else reason, at_once=True)
        if granted_kw > room_kw + _ROUNDING_KW and not controller.is_on_relay:
            return Grant(room_kw, Reason.HOME_LIMIT)
        return Grant(granted_kw, reason, at_once and not granted_kw)

    def _note_load(
        self,
        controller: Controller,
        request: Request,
        granted_kw: float,
        needed_kw: float,
        drawn_kw: float,
    ) -> None:
        taken_kw = _taken_kw(controller, granted_kw)
        self._count(controller, taken_kw)
        self._not_yet_kw += max(taken_kw - drawn_kw, 0.0) if controller.is_on_relay else 0.0
        self.headroom_kw += max(request.highest_kw - granted_kw, 0.0)
        if controller.is_on_relay and needed_kw:
            needed_kw = taken_kw
        if taken_kw > needed_kw:
            self.spare_kw += taken_kw - needed_kw
            self.slack_s = min(self.slack_s, request.slack_s)
            if controller.is_on_relay or (not needed_kw and controller.has_minimum):
                self.step_kw += min(taken_kw, controller.power.least_kw)
        if _may_fall_short(controller, request):
            self.allowed_kw += min(needed_kw, taken_kw)

    def _serve_store(self, controller: Controller, request: Request) -> None:
        home, bounds, rest_kw = self._home, self._bounds, self.load_kw
        around = Surroundings(rest_kw, self._cars_kw, home.planned_kw, home.is_export_cheap)
        lowest_kw, power_kw, highest_kw = controller.store_range_kw(request, around)
        if controller.is_behind_inverter:
            lowest_kw = min(max(lowest_kw, -bounds.inverter_kw - self._inverter_kw), 0.0)
            highest_kw = min(highest_kw, bounds.inverter_kw - self._inverter_kw)
            power_kw = max(power_kw, -bounds.inverter_kw - self._inverter_kw)
        reason = request.reason
        if power_kw > IDLE_KW and rest_kw + power_kw <= IDLE_KW:
            reason = Reason.SOLAR
        # A relay that has only just been told to start does not take any export yet.
        floor_kw = -bounds.export_limit_kw - rest_kw + self._not_yet_kw
        if power_kw < floor_kw:
            power_kw, reason = floor_kw, Reason.SOLAR if floor_kw > 0 else Reason.HOME_LIMIT
        needed_kw = (
            0.0 if bounds.is_emergency and controller.device.may_fall_short else request.needed_kw
        )
        for bound_kw, why in (
            (
                max(min(bounds.cap_kw, bounds.share_kw) - rest_kw, needed_kw or -math.inf),
                Reason.FEEDER_LIMIT,
            ),
            (max(bounds.peak_kw - rest_kw, needed_kw or -math.inf), Reason.MONTHLY_PEAK),
            (bounds.import_limit_kw - rest_kw, Reason.HOME_LIMIT),
        ):
            if power_kw > bound_kw + _ROUNDING_KW:
                power_kw, reason = bound_kw, why
        power_kw = min(max(power_kw, lowest_kw), highest_kw)
        power_kw = power_kw if abs(power_kw) >= IDLE_KW else 0.0
        self.grants[controller] = Grant(power_kw, reason, at_once=reason is Reason.HOME_LIMIT)
        self._count(controller, power_kw)
        self.spare_kw += max(power_kw - (needed_kw or lowest_kw), 0.0)
        self.headroom_kw += highest_kw - power_kw
        self._storable_kw += max(request.highest_kw - max(power_kw, 0.0), 0.0)

    def _absorb(self, loads: list[tuple[Controller, Request]], floor_kw: float) -> None:
        """Give a surplus to the loads that can put it to use."""
        for controller, request in loads:
            granted_kw, switch = self.grants[controller].power_kw or 0.0, controller.state.switch
            is_resting = not switch.was_on and switch.held_s < controller.actuator.min_off_s
            surplus_kw = floor_kw - self.load_kw
            if not switch.was_on and controller.power.least_kw > IDLE_KW:
                surplus_kw -= self._home.recent_base_kw - self._home.base_kw
            power_kw = min(granted_kw + surplus_kw, request.highest_kw)
            if power_kw > granted_kw and power_kw >= controller.power.least_kw and not is_resting:
                self.grants[controller] = Grant(power_kw, Reason.SOLAR)
                more_kw = _taken_kw(controller, power_kw) - _taken_kw(controller, granted_kw)
                self._count(controller, more_kw)
                self.spare_kw += more_kw
                self.headroom_kw -= power_kw - granted_kw

    def _serve_source(self, controller: Controller, request: Request) -> None:
        """Panels may give as much as the home could take, so that a rising sun is not held back."""
        bounds, giving_kw = self._bounds, -(request.wanted_kw or 0.0)
        most_kw = (
            giving_kw
            + self._storable_kw
            + min(
                self.load_kw - self._not_yet_kw + bounds.export_limit_kw,
                self._inverter_kw + bounds.inverter_kw,
            )
        )
        most_kw = max(min(most_kw, -request.lowest_kw), 0.0)
        is_held_back = (
            most_kw < min(giving_kw + IDLE_KW, controller.actuator.most_kw) and giving_kw > 0
        )
        self.grants[controller] = Grant(
            -most_kw, Reason.CURTAILED if is_held_back else request.reason
        )
        self._count(controller, max(giving_kw - most_kw, 0.0))
        self.headroom_kw += min(giving_kw, most_kw)


def _urgency(pair: tuple[Controller, Request]) -> float:
    controller, request = pair
    if request.slack_s <= _URGENT_S and request.needed_kw:
        return request.slack_s - _RUNNING_LEAD_S - _URGENT_S * bool(controller.actuator.power_kw)
    return request.slack_s - _RUNNING_LEAD_S * bool(controller.actuator.power_kw)


def _may_fall_short(controller: Controller, request: Request) -> bool:
    return bool(controller.device.may_fall_short) and request.reason is not Reason.CHARGE_NOW


def _taken_kw(controller: Controller, granted_kw: float) -> float:
    """What a load will draw of a grant. One that has settled at less, as a full car does, stays."""
    power = controller.power
    if power.since_change_s < 60 or not controller.actuator.power_kw:
        return granted_kw
    drawn_kw = controller.drawn_kw or 0.0
    return min(granted_kw, drawn_kw) if drawn_kw < 0.9 * (power.expected_kw or 0.0) else granted_kw
