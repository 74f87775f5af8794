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
- Below the lower end of an envelope, loads that were to run get ahead of their plans. Without that,
  errors of the forecast could only ever set a car back.
"""

import math
from collections.abc import Sequence

from home_node.ems.control.bounds import (
    ROUNDING_KW,
    Bounds,
    Controller,
    Grant,
    Room,
    Situation,
    fitted,
    may_fall_short,
    switchable,
    taken_kw,
    urgency,
    with_real_sun,
)
from home_node.ems.controllers.request import IDLE_KW, ControlReason, PowerRequest, RestOfHome

Asking = tuple[Controller, PowerRequest]


class LoadManager:
    """One sharing. It leaves `grants`, and the home's net load with the range that it has."""

    def __init__(self, requests: Sequence[Asking], home: Situation, bounds: Bounds) -> None:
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
                self.load_kw += controller.power.excess_kw
            else:
                loads.append(pair)
                self.load_kw += controller.power.excess_kw
        if loads:
            self._serve_loads(loads, stores)
        for controller, request in stores:
            self._serve_store(controller, request)
        absorbs_all = home.is_export_cheap and home.planned_kw > -IDLE_KW
        floor_kw = max(-bounds.export_limit_kw, 0.0 if absorbs_all else -math.inf)
        if self.load_kw < floor_kw - IDLE_KW:
            self._absorb(loads, floor_kw, ControlReason.SOLAR)
        if self.load_kw < bounds.least_kw - IDLE_KW:
            planned = [
                (x, asked) for x, asked in loads if (x.plan.value_at(x.at_s or 0) or 0) > IDLE_KW
            ]
            least_kw = min(bounds.least_kw, bounds.cap_kw, bounds.peak_kw, bounds.import_limit_kw)
            self._absorb(planned, least_kw, ControlReason.PLAN)
        for controller, request in sources:
            self._serve_source(controller, request)

    def _count(self, controller: Controller, power_kw: float) -> None:
        self.load_kw += power_kw
        if controller.is_car:
            self._cars_kw += max(power_kw, 0.0)
        elif controller.is_behind_inverter:
            self._inverter_kw += power_kw

    def _leave(self, controller: Controller, request: PowerRequest) -> None:
        is_by_hand = controller.actuator.is_overridden
        self.grants[controller] = Grant(
            request.wanted_kw, ControlReason.BY_HAND if is_by_hand else request.reason
        )
        self._count(controller, controller.drawn_kw or 0.0)

    def _serve_loads(self, loads: list[Asking], stores: list[Asking]) -> None:
        home, bounds = self._home, self._bounds
        # A store's planned discharge makes room for any load, and its reserve for an urgent one.
        supply_kw = reserve_kw = 0.0
        for store, offer in stores:
            if not (
                store.is_coupled and any(each.is_car and asked.wanted_kw for each, asked in loads)
            ):
                supply_kw -= min(offer.wanted_kw or 0.0, 0.0)
                reserve_kw -= offer.lowest_kw
        loads[:] = [
            (each, switchable(each, asked, bounds)) for each, asked in sorted(loads, key=urgency)
        ]
        unstopped_kw = promised_kw = 0.0  # of the loads that are still to be served
        for controller, request in loads:
            unstopped_kw += (controller.drawn_kw or 0.0) - controller.power.excess_kw
            promised_kw += request.needed_kw
        solar_kw = home.planned_surplus_kw if home.is_export_cheap else 0.0
        for controller, request in loads:
            unstopped_kw -= (controller.drawn_kw or 0.0) - controller.power.excess_kw
            promised_kw -= request.needed_kw
            if not request.wanted_kw:
                self.grants[controller] = Grant(0.0, request.reason)
                self.headroom_kw += request.highest_kw
                continue
            if solar_kw > IDLE_KW and request.wanted_kw > request.needed_kw:
                planned_kw = max(controller.plan.value_at(controller.at_s or 0.0) or 0.0, IDLE_KW)
                surplus_kw = max(-self.load_kw, 0.0)
                request = with_real_sun(controller, request, solar_kw / planned_kw, surplus_kw)
                solar_kw -= planned_kw
            support_kw = reserve_kw if request.needed_kw else supply_kw
            room = Room(self.load_kw, promised_kw, supply_kw, support_kw)
            grant = self.grants[controller] = fitted(controller, request, room, home, bounds)
            granted_kw, set_kw = grant.power_kw or 0.0, controller.power.expected_kw or 0.0
            free_kw = bounds.import_limit_kw + support_kw - self.load_kw - unstopped_kw
            if granted_kw > max(free_kw, set_kw) + ROUNDING_KW:
                # Its room is held for it while the load that it pushes out stops.
                self.grants[controller] = Grant(set_kw, ControlReason.HOME_LIMIT)
            self._note_load(controller, request, granted_kw)

    def _note_load(self, controller: Controller, request: PowerRequest, granted_kw: float) -> None:
        load_kw, needed_kw = taken_kw(controller, granted_kw), request.needed_kw
        self._count(controller, load_kw)
        self.headroom_kw += max(request.highest_kw - granted_kw, 0.0)
        if controller.is_on_relay:
            self._not_yet_kw += max(load_kw - (controller.drawn_kw or 0.0), 0.0)
            needed_kw = needed_kw and load_kw
        if load_kw > needed_kw:
            self.spare_kw += load_kw - needed_kw
            self.slack_s = min(self.slack_s, request.slack_s)
            if controller.is_on_relay or (not needed_kw and controller.has_minimum):
                self.step_kw += min(load_kw, controller.power.least_kw)
        if may_fall_short(controller, request):
            self.allowed_kw += min(needed_kw, load_kw)

    def _serve_store(self, controller: Controller, request: PowerRequest) -> None:
        home, bounds, rest_kw = self._home, self._bounds, self.load_kw
        around = RestOfHome(rest_kw, self._cars_kw, home.planned_kw, home.is_export_cheap)
        lowest_kw, power_kw, highest_kw = controller.store_range_kw(request, around)
        if controller.is_behind_inverter:
            lowest_kw = min(max(lowest_kw, -bounds.inverter_kw - self._inverter_kw), 0.0)
            highest_kw = min(highest_kw, bounds.inverter_kw - self._inverter_kw)
            power_kw = max(power_kw, -bounds.inverter_kw - self._inverter_kw)
        reason = request.reason
        if power_kw > IDLE_KW and rest_kw + power_kw <= IDLE_KW:
            reason = ControlReason.SOLAR
        # A relay that has only just been told to start does not take any export yet.
        floor_kw = -bounds.export_limit_kw - rest_kw + self._not_yet_kw
        if power_kw < floor_kw:
            power_kw, reason = (
                floor_kw,
                ControlReason.SOLAR if floor_kw > 0 else ControlReason.HOME_LIMIT,
            )
        needed_kw = (
            0.0 if bounds.is_emergency and controller.device.may_fall_short else request.needed_kw
        )
        for bound_kw, why in (
            (
                max(min(bounds.cap_kw, bounds.share_kw) - rest_kw, needed_kw or -math.inf),
                ControlReason.FEEDER_LIMIT,
            ),
            (max(bounds.peak_kw - rest_kw, needed_kw or -math.inf), ControlReason.MONTHLY_PEAK),
            (bounds.import_limit_kw - rest_kw, ControlReason.HOME_LIMIT),
        ):
            if power_kw > bound_kw + ROUNDING_KW:
                power_kw, reason = bound_kw, why
        power_kw = min(max(power_kw, lowest_kw), highest_kw)
        power_kw = power_kw if abs(power_kw) >= IDLE_KW else 0.0
        self.grants[controller] = Grant(
            power_kw, reason, at_once=reason is ControlReason.HOME_LIMIT
        )
        self._count(controller, power_kw)
        self.spare_kw += max(power_kw - (needed_kw or lowest_kw), 0.0)
        self.headroom_kw += highest_kw - power_kw
        self._storable_kw += max(request.highest_kw - max(power_kw, 0.0), 0.0)

    def _absorb(self, loads: list[Asking], floor_kw: float, reason: ControlReason) -> None:
        """Give a surplus to the loads that can put it to use."""
        for controller, request in loads:
            granted_kw, switch = self.grants[controller].power_kw or 0.0, controller.state.switch
            surplus_kw = floor_kw - self.load_kw
            if not switch.was_on and controller.power.least_kw > IDLE_KW:
                surplus_kw -= self._home.recent_base_kw - self._home.base_kw
            power_kw = min(granted_kw + surplus_kw, request.highest_kw)
            if power_kw > granted_kw and power_kw >= controller.power.least_kw:
                self.grants[controller] = Grant(power_kw, reason)
                more_kw = taken_kw(controller, power_kw) - taken_kw(controller, granted_kw)
                self._count(controller, more_kw)
                self.spare_kw += more_kw
                self.headroom_kw -= power_kw - granted_kw

    def _serve_source(self, controller: Controller, request: PowerRequest) -> None:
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
            -most_kw, ControlReason.CURTAILED if is_held_back else request.reason
        )
        self._count(controller, max(giving_kw - most_kw, 0.0))
        self.headroom_kw += min(giving_kw, most_kw)
