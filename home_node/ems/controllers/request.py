"""What a controller asks of the load manager at each tick, and why."""

import math
from enum import StrEnum
from typing import NamedTuple

IDLE_KW = 0.01  # a smaller power is a solver's rounding, or a device on standby
NO_KWH = 1e-3
NOTABLE_KWH = 0.1  # a smaller shortfall is not worth a warning


class ControlReason(StrEnum):
    """Why a device does what it does now. The value is a sentence for the householder."""

    PLAN = "It follows its plan, which uses the cheapest hours."
    WAITING = "It waits for a cheaper or quieter time."
    DEADLINE = "It runs now so as to be ready in time."
    AT_ONCE = "It takes the minimum that you asked to have at once."
    OVERDUE = "It was not ready in time, and goes on until it is."
    COMFORT = "It keeps the temperature within your range."
    SOLAR = "It follows the surplus from your panels."
    SUPPLYING = "It supplies the home while power from the grid is dear."
    PRODUCING = "It gives all that the sun provides."
    CURTAILED = "It is turned down, as feeding in is limited or costs money now."
    CHARGE_NOW = "It charges now, as you asked."
    RUNNING = "Its programme is running, and will not be interrupted."
    AWAY = "It is not plugged in."
    NOT_DRAWING = "It is switched on but takes no power, so it is full or not connected."
    NOT_LOADED = "It waits until it is loaded."
    DONE = "It needs nothing now."
    NO_TEMPERATURE = "Its temperature is not known, so its own thermostat decides."
    HOME_LIMIT = "It gives way so that your connection stays within its limit."
    FEEDER_LIMIT = "It gives way so that the street's cable is not overloaded."
    MONTHLY_PEAK = "It gives way so that this month's peak, which you pay for, does not rise."
    DISOBEYS = "Its switch does not obey, so it draws more than it is told to."
    BY_HAND = "You switched it yourself, so it is left alone for a while."
    OPTED_OUT = "It is left to its own controls."
    NO_CLOCK = "Nothing is switched until the clock has been set."


GIVING_WAY = frozenset(
    {ControlReason.HOME_LIMIT, ControlReason.FEEDER_LIMIT, ControlReason.MONTHLY_PEAK}
)


class PowerRequest(NamedTuple):
    """A device's wish. Powers are in kW, and consumption is positive."""

    wanted_kw: float | None  # None leaves it as it is
    reason: ControlReason
    needed_kw: float = 0.0  # of that, what a deadline or the comfort band cannot do without
    slack_s: float = math.inf  # how long it could go without power; the least slack is served first
    highest_kw: float = 0.0  # what it could put to use if there were a surplus
    lowest_kw: float = 0.0  # negative if it could supply the home


class RestOfHome(NamedTuple):
    """What a store needs to know of the rest of the home, in kW."""

    rest_kw: float  # the home's net load without this store
    cars_kw: float  # of that, what cars are charging
    planned_kw: float  # the home's net load in the plan
    is_export_cheap: bool  # a kWh sold earns less than a kWh bought costs
