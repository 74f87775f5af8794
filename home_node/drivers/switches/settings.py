"""A `[device.switch]` table, of any kind."""

from typing import Annotated

from pydantic import Field

from home_node.drivers.kinds import one_kind_of
from home_node.drivers.switches.base import Switch
from home_node.drivers.switches.evcc import Evcc
from home_node.drivers.switches.ocpp_charger import Ocpp
from home_node.drivers.switches.relay_kinds import Relay, Shelly, Tasmota, Zigbee2Mqtt
from home_node.drivers.switches.set_point import SetPoint

__all__ = ["Charger", "Relay", "SetPoint", "Switch", "SwitchSettings", "Tasmota"]

Charger = Ocpp | Evcc  # the kinds that only a car can have
SwitchSettings = Annotated[
    Tasmota | Shelly | Zigbee2Mqtt | SetPoint | Ocpp | Evcc,
    Field(discriminator="kind"),
    one_kind_of("tasmota", "shelly", "zigbee2mqtt", "set_point", "ocpp", "evcc"),
]
