"""What the home must keep to, and how much of its wish one load can have within that."""

import math
from typing import Any, NamedTuple

from home_node.ems.controllers.base import DeviceController
from home_node.ems.controllers.request import GIVING_WAY, IDLE_KW, ControlReason, PowerRequest
from protocol.messages import Cap

Controller = DeviceController[Any]
ROUNDING_KW = 1e-3  # a plan may use a limit to the last watt
_RUNNING_LEAD_S = 1800.0  # of slack, so that two equally urgent loads do not keep changing places
_URGENT_S = 900.0  # a load with less slack takes any gap, however short it may prove
_BUDGET_PLAY = 0.1  # of a relay's power, by which it may exceed a bound that is about a mean


class Bounds(NamedTuple):
    """What the home's net load must keep to now, in kW. An export bound is positive."""

    import_limit_kw: float = math.inf  # the connection's own
    export_limit_kw: float = math.inf  # the lowest of its own, a cap and a share
    cap_kw: float = math.inf  # from the leader
    share_kw: float = math.inf  # while it is cut off, or always if it is an envelope
    peak_kw: float = math.inf  # what the rest of this quarter-hour may draw
    inverter_kw: float = math.inf
    is_emergency: bool = False  # devices whose owners allow it give up even what they need
    least_kw: float = -math.inf  # the lower end of an envelope that asks the home to draw

    def under(self, cap: Cap) -> "Bounds":
        """These bounds, and the leader's cap."""
        export_kw = math.inf if cap.export_kw is None else cap.export_kw
        return self._replace(
            cap_kw=math.inf if cap.import_kw is None else cap.import_kw,
            export_limit_kw=min(self.export_limit_kw, export_kw),
            is_emergency=cap.is_emergency,
        )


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
    reason: ControlReason
    at_once: bool = False  # even within its least run time


def urgency(pair: tuple[Controller, PowerRequest]) -> float:
    """A key by which the load that can wait least comes first."""
    controller, request = pair
    if request.slack_s <= _URGENT_S and request.needed_kw:
        return request.slack_s - _RUNNING_LEAD_S - _URGENT_S * bool(controller.actuator.power_kw)
    return request.slack_s - _RUNNING_LEAD_S * bool(controller.actuator.power_kw)


def may_fall_short(controller: Controller, request: PowerRequest) -> bool:
    """Whether an emergency may take from a load what it needs."""
    return bool(controller.device.may_fall_short) and request.reason is not ControlReason.CHARGE_NOW


def taken_kw(controller: Controller, granted_kw: float) -> float:
    """What a load will draw of a grant. One that has settled at less, as a full car does, stays."""
    power = controller.power
    if power.since_change_s < 60 or not controller.actuator.power_kw:
        return granted_kw
    drawn_kw = controller.drawn_kw or 0.0
    return min(granted_kw, drawn_kw) if drawn_kw < 0.9 * (power.expected_kw or 0.0) else granted_kw


class Room(NamedTuple):
    """What is left for one load, in kW."""

    used_kw: float  # the home's net load with all that was served before it
    promised_kw: float  # what the loads after it need
    supply_kw: float  # from stores, as planned
    support_kw: float  # from stores, if that keeps a needed load within the home's own limit


def switchable(controller: Controller, request: PowerRequest, bounds: Bounds) -> PowerRequest:
    """A load's request, given that its switch must rest, or must run on."""
    actuator, switch = controller.actuator, controller.state.switch
    if bounds.is_emergency and may_fall_short(controller, request):
        request = request._replace(needed_kw=0.0)
    if switch.was_on and switch.held_s < actuator.min_on_s:
        least_kw = controller.power.least_kw
        return request._replace(
            wanted_kw=max(request.wanted_kw or 0.0, least_kw),
            needed_kw=max(request.needed_kw, least_kw * controller.keeps_least_run),
        )
    if switch.was_on is False and switch.held_s < actuator.min_off_s:
        why = controller.reason if controller.reason in GIVING_WAY else ControlReason.WAITING
        return PowerRequest(0.0, why if request.wanted_kw else request.reason)
    return request


def with_real_sun(
    controller: Controller, request: PowerRequest, solar_share: float, surplus_kw: float
) -> PowerRequest:
    """A load's request if the share of it that was meant as solar takes only the real surplus."""
    wanted_kw, least_kw = request.wanted_kw or 0.0, controller.power.least_kw
    meant_kw = wanted_kw * min(solar_share + ROUNDING_KW, 1.0)
    power_kw = wanted_kw - meant_kw + min(meant_kw, surplus_kw)
    if power_kw < least_kw:
        # The gap between the two thresholds keeps a relay from following every cloud.
        switch = controller.state.switch
        is_held = switch.was_on and switch.held_s < controller.actuator.min_on_s
        is_enough = power_kw >= (0.4 if switch.was_on else 0.7) * least_kw
        power_kw = least_kw if is_held or is_enough else 0.0
    return request._replace(wanted_kw=max(power_kw, request.needed_kw), reason=ControlReason.SOLAR)


def fitted(
    controller: Controller, request: PowerRequest, room: Room, home: Situation, bounds: Bounds
) -> Grant:
    """The most of what a load wants that the bounds leave room for."""
    granted_kw, needed_kw, reason = request.wanted_kw or 0.0, request.needed_kw, request.reason
    least_kw, is_on = controller.power.least_kw, bool(controller.actuator.power_kw)
    is_relay, at_once = controller.is_on_relay, False
    lull_kw = 0.0  # by which the base load has lately been higher
    if not is_on and least_kw > IDLE_KW and request.slack_s > _URGENT_S:
        lull_kw = home.recent_base_kw - home.base_kw
    # A share and a peak are about means, so a load that pulses counts at its planned power.
    planned_kw = controller.plan.value_at(controller.at_s or 0.0) or least_kw
    play_kw = _BUDGET_PLAY * least_kw if is_relay else max(least_kw - planned_kw, 0)
    if is_on and is_relay:
        least_kw = min(least_kw, taken_kw(controller, granted_kw))
    for bound_kw, why in (
        (bounds.cap_kw, ControlReason.FEEDER_LIMIT),
        (bounds.share_kw + play_kw - lull_kw, ControlReason.FEEDER_LIMIT),
        (bounds.peak_kw + play_kw - lull_kw, ControlReason.MONTHLY_PEAK),
    ):
        left_kw = max(bound_kw + room.supply_kw - room.used_kw - room.promised_kw, needed_kw)
        if granted_kw > left_kw + ROUNDING_KW and not (is_relay and left_kw >= least_kw):
            granted_kw, reason, at_once = left_kw, why, True
            if granted_kw < least_kw:
                granted_kw = least_kw if needed_kw else 0.0
    left_kw = max(bounds.import_limit_kw + room.support_kw - room.used_kw, 0.0)
    if left_kw - lull_kw < least_kw - ROUNDING_KW:
        return Grant(0.0, ControlReason.HOME_LIMIT if granted_kw else reason, at_once=True)
    if granted_kw > left_kw + ROUNDING_KW and not is_relay:
        return Grant(left_kw, ControlReason.HOME_LIMIT)
    return Grant(granted_kw, reason, at_once and not granted_kw)
