"""The settings that `open_meter` takes: one model for each kind of meter."""

from home_node.drivers.meters.settings import (
    EnergyTerms,
    MeterSettings,
    MqttSettings,
    P1Settings,
    PortSettings,
    PowerTerms,
    ReplaySettings,
    SmlSettings,
    Term,
    Unit,
)

__all__ = [
    "EnergyTerms",
    "MeterSettings",
    "MqttSettings",
    "P1Settings",
    "PortSettings",
    "PowerTerms",
    "ReplaySettings",
    "SmlSettings",
    "Term",
    "Unit",
]
