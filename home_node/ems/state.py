"""What a home remembers across a restart. Waits count down, so no clock can cut them short."""

from dataclasses import dataclass, field

from home_node.drivers.switches.actuators import SwitchState


@dataclass(slots=True)
class ControllerState:
    kind: str
    switch: SwitchState = field(default_factory=SwitchState)
    closes_s: float = 0.0  # the window that `due_kwh` and `is_done` are about
    due_kwh: float = 0.0
    charge_now_kwh: float = 0.0
    charge_now_left_s: float = 0.0  # a car that is full takes nothing, however long it is given
    minutes_run: float = 0.0
    is_done: bool = False
    level: float | None = None  # kWh in a battery, or degrees Celsius


@dataclass(slots=True)
class HouseholdState:
    is_live: bool  # what a dry run delivered was never delivered
    saved_at_s: float = 0.0
    opt_out_left_s: float = 0.0
    loads: dict[str, ControllerState] = field(default_factory=dict)
