"""The words in which a device states its variables, constraints and cost."""

import math
from datetime import time

import numpy as np

from home_node.optimisation.algebra import Numbers as Numbers
from home_node.optimisation.algebra import Terms as Terms
from home_node.optimisation.connection import GridConnection
from home_node.optimisation.program import LogUtility, Matrix, SoftBound
from home_node.optimisation.runs import Runs, Store
from protocol.common.arrays import Floats, Ints
from protocol.horizon import same_time_on
from protocol.settings import ProfileValue, per_slot


class Model(GridConnection):
    """Collects one home's optimisation problem, a device at a time.

    A variable is its index, and variables come as arrays of indices. Wherever a method takes
    numbers for variables, it takes one number for all or an array with one for each.

    Attributes:
        horizon: The slots that are planned.
        slots: How many they are.
        slot_hours: The length of each, in hours.

    It is made from a `horizon`, and the `inverter_kw` that panels and batteries share, if any.
    """

    def per_slot(self, profile: ProfileValue, key: str) -> Floats:
        """Return a setting as an array with one value for each slot.

        Args:
            profile: A number, a list by slot, a day's list or a schedule, in any unit.
            key: The setting's name, for the error if its length is wrong.
        """
        return per_slot(profile, self.horizon, key)

    def span(self, opens: time | None, closes: time | None) -> tuple[float, float]:
        """Return where a daily window opens and closes within the horizon, counted in slots.

        Args:
            opens: The local clock time at which it opens, or None for the horizon's start.
            closes: The local clock time at which it closes, or None for the horizon's end.
        """
        window = self.horizon.window(opens, closes)
        if (
            closes is not None
            and same_time_on(1, window[1], self.horizon.timezone) <= self.horizon.end
        ):
            self.note("only its first window is planned, and the horizon holds another")
        begin, end = map(self.horizon.position, window)
        return max(begin, 0), min(end, self.slots)

    def slots_within(self, opens: time | None, closes: time | None) -> Ints:
        """Return the slots that lie wholly between the clock times `opens` and `closes`."""
        begin, end = self.span(opens, closes)
        return np.arange(math.ceil(begin), math.floor(end))

    def shares_within(self, opens: time | None, closes: time | None) -> tuple[Ints, Floats]:
        """Return the slots that a daily window touches, and the share of each inside it.

        `opens` and `closes` are clock times, as in `span`.
        """
        shares = np.diff(np.clip(np.arange(self.slots + 1.0), *self.span(opens, closes)))
        slots = np.flatnonzero(shares > 0)
        return slots, shares[slots]

    def draw(self, slots: Ints, variables: Ints, kw_per_unit: Numbers = 1.0) -> None:
        """Let variables draw power from the home's supply.

        Args:
            slots: The slot in which each variable draws.
            variables: One variable for each entry of `slots`.
            kw_per_unit: The slot's mean power for each unit of the variable. Negative feeds in.
        """
        is_inside = 0 <= np.min(slots, initial=0) <= np.max(slots, initial=0) < self.slots
        if np.shape(slots) != np.shape(variables) or not is_inside:
            raise ValueError("draw() needs one variable for each slot, inside the horizon")
        power = self._devices[-1].power
        self._devices[-1].power = Matrix(
            np.concatenate([power.rows, slots]),
            np.concatenate([power.columns, variables]),
            np.concatenate([power.values, kw_per_unit * np.ones(len(slots))]),
            self.slots,
        )

    def supply_home(self, slots: Ints, variables: Ints, kw_per_unit: Numbers = 1.0) -> None:
        """Let variables feed the home, and hold them at zero whenever the home exports.

        `slots`, `variables` and `kw_per_unit` are as in `draw`, but positive feeds in.
        """
        self.draw(slots, variables, -kw_per_unit)
        self._home_supplies.append((slots, variables))

    def draw_surplus(self, slots: Ints, variables: Ints) -> None:
        """Let `variables`, in kW, draw only the home's own surplus in their `slots`.

        They are held at zero whenever the home imports.
        """
        self.draw(slots, variables)
        self._surplus_draws.append((slots, variables))

    def charge_car(self, variables: Ints) -> None:
        """Say that the power drawn by `variables` charges a car; see `keep_from_cars`."""
        self._car_charges.append(variables)

    def keep_from_cars(self, variables: Ints) -> None:
        """While a car charges, let `variables` feed in no more than the rest of the home uses."""
        self._kept_from_cars.append(variables)

    def inverter_room_kw(self, most_kw: float) -> Floats:
        """Return how much of `most_kw` the shared inverter can still draw in each slot."""
        room_kw: Floats = np.minimum(self._inverter_room_kw[1], most_kw)
        return room_kw

    def share_inverter(self, wanted_kw: Floats) -> Floats:
        """Put the device behind the home's shared inverter, if it has one.

        Args:
            wanted_kw: What it would draw in each slot with no control. Negative feeds in.

        Returns:
            The part of that which the devices before it have left room for.
        """
        self._behind_inverter.append(self._devices[-1])
        fitting_kw: Floats = np.clip(wanted_kw, *self._inverter_room_kw)
        self._inverter_room_kw -= [np.minimum(fitting_kw, 0), np.maximum(fitting_kw, 0)]
        return fitting_kw

    def draw_fixed(self, power_kw: Floats) -> None:
        """Draw `power_kw`, a mean for each slot that no plan can change. Negative feeds in."""
        self._devices[-1].fixed_kw = self._devices[-1].fixed_kw + power_kw

    def wish(
        self,
        name: str,
        variables: Ints,
        *,
        at_least: Numbers = -np.inf,
        at_most: Numbers = np.inf,
        kwh_per_unit: float = 1.0,
    ) -> None:
        """Add a soft constraint: bounds that the home keeps if it can, and else misses least.

        Args:
            name: The name under which a miss is reported as a shortfall.
            variables: The variables to bound.
            at_least: Their lower bounds, in their own unit.
            at_most: Their upper bounds.
            kwh_per_unit: The electricity that a miss of one unit stands for.
        """
        ones = np.ones(len(variables))
        wish = SoftBound(name, variables, at_least * ones, at_most * ones, kwh_per_unit)
        self._devices[-1].wishes.append(wish)

    def report(self, name: str, variables: Ints) -> None:
        """Show a state in the device's plan, such as its state of charge.

        Args:
            name: The state's name, ending in its unit, as `level_kwh` and `temperature_c` do.
            variables: One variable for the end of each slot.
        """
        self._devices[-1].states[name] = variables

    def log_utility(self, variables: Ints, weights: Numbers, offsets: Numbers = 0.0) -> None:
        """Add a concave benefit: the home gains the sum of weight * log(offset + variable).

        Args:
            variables: The amounts that are valued.
            weights: In the currency of the prices.
            offsets: In the variables' unit. Each offset plus its variable must stay above zero.
        """
        ones = np.ones(len(variables))
        self._utilities.append(LogUtility(variables, weights * ones, offsets * ones))

    def run_times(
        self,
        variables: Ints,
        least: float,
        *,
        min_on_minutes: float = 0.0,
        min_off_minutes: float = 0.0,
        was_on: bool = False,
        store: Store | None = None,
    ) -> None:
        """Make a device on or off in each slot, with minimum up and down times.

        Args:
            variables: One for each of some consecutive slots. A run may outlast the last.
            least: What a variable is at least while the device is on, in its own unit.
            min_on_minutes: The shortest run. It is rounded up to whole slots.
            min_off_minutes: The shortest rest between two runs, likewise.
            was_on: Whether a run is under way before the first slot, and may end at once.
            store: The level that the variables feed, if any. It lets plans be found quickly.
        """
        on, off = (max(self.whole_slots(each), 1) for each in (min_on_minutes, min_off_minutes))
        self.add_runs(Runs(variables, least, least, on, off, was_on, may_run_on=True, store=store))

    def add_runs(self, rule: Runs) -> None:
        """Add a `rule` on run times that `run_times` cannot spell, such as a car's."""
        self._switching.runs.append(rule)

    def whole_slots(self, minutes: float) -> int:
        """Return the fewest slots that last at least `minutes`."""
        return max(math.ceil(minutes / self.horizon.slot_minutes - 1e-9), 0)

    def note(self, text: str) -> None:
        """Tell the owner, in a `text` with no full stop, of something that is not as was asked."""
        device = self._devices[-1]
        if (note := f"{device.name or device.kind}: {text}") not in self._notes:
            self._notes.append(note)
