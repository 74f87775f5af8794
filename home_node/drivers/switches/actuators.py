"""Make the actuator for a switch of any kind, or its stand-in for a dry run."""

import logging
import math

from home_node.drivers.switches.base import Actuator, Switch, SwitchedLoad, SwitchState
from home_node.drivers.switches.evcc import Evcc, EvccActuator
from home_node.drivers.switches.ocpp_charger import Ocpp, OcppActuator
from home_node.drivers.switches.relay import RelayActuator
from home_node.drivers.switches.relay_kinds import Relay
from home_node.drivers.switches.set_point import SetPointActuator
from home_node.drivers.switches.settings import Charger, SwitchSettings
from protocol.node import Packet

__all__ = ["Actuator", "DryActuator", "SwitchState", "actuator_for"]
_log = logging.getLogger("gridparley.home")


class DryActuator(Actuator):
    """Says what the real one would do, and acts as if it had been done."""

    def __init__(self, real: Actuator, switch: Switch) -> None:
        super().__init__(real.load, switch, real.state)
        self.least_kw, self.most_kw, self.step_kw = real.least_kw, real.most_kw, real.step_kw
        self.power_kw = self.most_kw if real.state.was_on else 0.0

    def forget(self) -> None:
        """Keep the state, which no link can change."""

    def _drive(self, wanted_kw: float | None, now: float) -> list[Packet]:
        if wanted_kw is not None:
            if bool(wanted_kw) != bool(self.power_kw):
                _log.info("%s: dry run: would switch %s", self.name, "on" if wanted_kw else "off")
            self._now_at(
                math.copysign(max(abs(wanted_kw), self.least_kw), wanted_kw) if wanted_kw else 0.0
            )
        return []


def actuator_for(
    name: str,
    switch: SwitchSettings,
    most_kw: float,
    state: SwitchState,
    *,
    is_live: bool,
    safe_state: str = "keep",
    is_car: bool = False,
    min_on_minutes: float | None = None,
    min_off_minutes: float | None = None,
) -> Actuator:
    """Make the actuator of one device.

    Args:
        name: The device's id, for the log.
        switch: Its switch's settings.
        most_kw: The most that it draws.
        state: What is remembered of the switch. The actuator changes it in place.
        is_live: False in a dry run, in which nothing is sent.
        safe_state: "on", "off" or "keep". Only a device whose safe state is on gets a lease.
        is_car: Whether a current below the switch's `min_amps` must not be asked for.
        min_on_minutes: The device's least run time, unless the switch's table gives one.
        min_off_minutes: Its least rest time, likewise.
    """

    def seconds(key: str, of_device: float | None) -> float:
        is_given = of_device is None or key in switch.model_fields_set
        return 60 * float(getattr(switch, key) if is_given else of_device or 0)

    load = SwitchedLoad(
        name,
        most_kw,
        switch.safe_state or safe_state,
        seconds("min_on_minutes", min_on_minutes),
        seconds("min_off_minutes", min_off_minutes),
        is_car or isinstance(switch, Charger),
    )
    real: Actuator
    if isinstance(switch, Relay):
        real = RelayActuator(load, switch, state)
    elif isinstance(switch, Ocpp):
        real = OcppActuator(load, switch, state)
    elif isinstance(switch, Evcc):
        real = EvccActuator(load, switch, state)
    else:
        real = SetPointActuator(load, switch, state)
    return real if is_live else DryActuator(real, switch)
