"""What one device really draws: by its sensor while that is fresh, and else by its setting."""

import math
import zlib

from home_node.drivers.switches.actuators import Actuator
from home_node.ems.controllers.request import IDLE_KW
from home_node.ems.metering.live import SETTLE_S
from home_node.ems.state.model import ControllerState
from home_node.ems.timeline import Step, Timeline

_LASTS_S = 660.0  # two of Tasmota's reporting periods
_STEADY_S = 45.0  # a car or a compressor takes this long to reach its power
_OBEYS_WITHIN_S = 45.0
_LOWER_FOR_S = 600.0  # a running device's rating falls only once it has drawn less for this long
_PLAY = 0.03  # of a power: what the mains voltage alone may do to it
_STANDBY_SHARE = 0.1


class DevicePower:
    """Keeps a power sensor's value with its age, and learns the device's real rating from it.

    An 11 kW charger may feed a car that takes one phase. Its rating is then 3.7 kW, and its `gain`
    is a third: that is what it draws for each kW that it is set to.
    """

    def __init__(
        self, actuator: Actuator, state: ControllerState, home_id: str, *, learns: bool
    ) -> None:
        self.measured_kw: float | None = None
        self.rating_kw = min(state.rating_kw or actuator.most_kw, 1.5 * actuator.most_kw)
        self.gain = 1.0
        self.since_change_s = math.inf  # of its setting
        # What it has gone on drawing beyond its grant, as a stuck relay does, and for how long.
        self.excess_kw = self.excess_s = 0.0
        # Relays that run for part of a slot would otherwise all start with it, in every home.
        self._stagger = zlib.crc32(f"{home_id}/{actuator.name}".encode()) / 2**32
        self._actuator, self._state, self._learns = actuator, state, learns
        self._age_s = self._lower_for_s = self._run_peak_kw = 0.0
        self._setting_kw = actuator.power_kw
        self._before_kw: float | None = None  # as measured before the last change

    @property
    def expected_kw(self) -> float | None:
        """What it should draw at its present setting, if that is known."""
        setting_kw = self._actuator.power_kw
        if not setting_kw or setting_kw < 0:
            return setting_kw
        if setting_kw >= self._actuator.most_kw:
            return self.rating_kw
        return min(setting_kw * self.gain, self.rating_kw)

    @property
    def least_kw(self) -> float:
        """The least that it can draw while it is on."""
        if self._is_on_or_off:
            return self.rating_kw
        return min(self._actuator.least_kw * self.gain, self.rating_kw)

    def setting_for(self, power_kw: float) -> float:
        """The setting at which it draws a power."""
        if power_kw <= 0:
            return power_kw
        most_kw = self._actuator.most_kw
        return most_kw if power_kw >= self.rating_kw - 1e-6 else min(power_kw / self.gain, most_kw)

    def elapse(self, seconds: float) -> None:
        """Let the measurement age."""
        self.since_change_s += seconds
        if self.measured_kw is not None:
            self._age_s += seconds
            self._lower_for_s += seconds
            if self._age_s > _LASTS_S:
                self.measured_kw = None

    def note_setting(self) -> None:
        """Call it whenever the setting may have changed. A change outdates the measurement."""
        was_kw, setting_kw = self._setting_kw, self._actuator.power_kw
        if setting_kw == was_kw or setting_kw is None:
            return
        self._setting_kw = setting_kw
        if was_kw is None:
            return
        is_switched = bool(was_kw) != bool(setting_kw)
        if is_switched or abs(setting_kw - was_kw) > _PLAY * self._actuator.most_kw:
            self._before_kw, self.measured_kw, self.since_change_s = self.measured_kw, None, 0.0
        elif self.measured_kw:
            self.measured_kw += self.gain * (setting_kw - was_kw)  # or it would look like base load
        if not setting_kw and self._run_peak_kw:
            # A car takes less as it gets full, which says nothing of its next start.
            self.rating_kw, self._run_peak_kw = self._run_peak_kw, 0.0

    def measure(self, power_kw: float) -> None:
        """Take in a live value of the sensor."""
        is_early = self.since_change_s < SETTLE_S and self._before_kw is not None
        if is_early and abs(power_kw - (self._before_kw or 0.0)) <= IDLE_KW:
            return  # it may have been taken before the command
        self.measured_kw, self._age_s = power_kw, 0.0
        setting_kw = self._actuator.power_kw or 0.0
        is_running = power_kw > _STANDBY_SHARE * setting_kw > 0
        if self._learns and is_running and self.since_change_s >= _STEADY_S:
            self._learn(power_kw, setting_kw)

    def check_obedience(self, excess_kw: float, seconds: float, lag_s: float) -> None:
        """Take in how much more than its grant it has drawn for the last `seconds`."""
        step_kw = 0.0 if self._is_on_or_off else self._actuator.step_kw
        is_excess = abs(excess_kw) > max(_STANDBY_SHARE * self.rating_kw, step_kw)
        self.excess_s = self.excess_s + seconds if is_excess else 0.0
        self.excess_kw = excess_kw * (self.excess_s > _OBEYS_WITHIN_S + 8 * lag_s)

    def paced_kw(self, plan: Timeline, step: Step, behind_kwh: float, at_s: float) -> float:
        """Keep up with the plan's energy at its least power, which for a relay is all or nothing.

        It starts only where the plan has it on, and then runs until it has had the plan's energy.
        A run that spans several slots is not broken at their edges.
        """
        least_kw, left_s = self.least_kw, step.end_s - at_s
        run_s = (3600 * behind_kwh + step.value * left_s) / least_kw
        # A relay's run may end in a part of a slot.
        goes_on = (plan.value_at(step.end_s) or 0.0) >= (
            0.5 if self._is_on_or_off else 0.99
        ) * least_kw
        if self._actuator.power_kw:
            return least_kw if run_s > 0 or (goes_on and step.value > IDLE_KW) else 0.0
        if step.value <= IDLE_KW:
            return 0.0
        if goes_on or step.value >= 0.99 * least_kw:
            return least_kw if run_s >= 0.99 * left_s else 0.0
        is_worth_it = run_s > max(self._actuator.min_on_s, 60) / 2
        is_time = at_s >= step.start_s + self._stagger * (step.end_s - step.start_s - run_s)
        return least_kw if is_worth_it and is_time else 0.0

    @property
    def _is_on_or_off(self) -> bool:
        return self._actuator.least_kw >= self._actuator.most_kw

    def _learn(self, power_kw: float, setting_kw: float) -> None:
        if setting_kw < self._actuator.most_kw:
            gain = min(power_kw / setting_kw, 1.0)
            if abs(gain - self.gain) > 3 * _PLAY:
                self.gain = gain
            self.rating_kw = max(self.rating_kw, min(power_kw, setting_kw))
            return
        is_first = not self._run_peak_kw
        if power_kw >= (1 - _PLAY) * self.rating_kw:
            self._lower_for_s = 0.0
        is_higher = power_kw > (1 + _PLAY) * self.rating_kw
        is_lower = power_kw < (1 - _PLAY) * self.rating_kw
        if is_higher or (is_lower and (is_first or self._lower_for_s >= _LOWER_FOR_S)):
            self.rating_kw, self._lower_for_s = power_kw, 0.0
        self._state.rating_kw = self._run_peak_kw = max(self._run_peak_kw, self.rating_kw)


class DrawDetector:
    """Tells from the home's meter whether a device with no sensor draws while it is on."""

    def __init__(self) -> None:
        self.is_idle = False
        self._rest_kw: float | None = None  # the base load when the device last drew nothing

    def note_off(self, base_kw: float) -> None:
        """Take in the base load while the device is off."""
        self.is_idle, self._rest_kw = False, base_kw

    def note_on(self, seen_kw: float, usual_kw: float, expected_kw: float) -> None:
        """Judge by `seen_kw`, which is the base load and the device together.

        `usual_kw` is the forecast base load, and `expected_kw` what the device should draw.
        """
        if self.is_idle:
            rest_kw = seen_kw if self._rest_kw is None else self._rest_kw
            self.is_idle = seen_kw - rest_kw < 0.6 * expected_kw
            # It takes some seconds to ramp up, so the reference must not follow at once.
            self._rest_kw = min(seen_kw, rest_kw + 0.05 * expected_kw)
        else:
            rest_kw = usual_kw if self._rest_kw is None else self._rest_kw
            # A quarter, since a car may take one phase of three.
            self.is_idle = seen_kw - rest_kw < 0.25 * expected_kw
            self._rest_kw = seen_kw if self.is_idle else min(rest_kw, usual_kw)
