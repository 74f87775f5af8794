"""What ties a home's devices together: its meter, its tariff and its shared inverter."""

from dataclasses import dataclass, field

import numpy as np

from home_node.optimisation.algebra import Algebra
from home_node.optimisation.power_range import PowerRange
from home_node.optimisation.program import Box, DevicePart, LogUtility, Matrix, Program, Rows, join
from protocol.common.arrays import Floats, Ints
from protocol.horizon import Horizon

_LEAST_RANGE_KW = 1e-3  # a narrower one would make a badly scaled cut


@dataclass(frozen=True, slots=True)
class RetailTerms:
    """What a home pays beyond the wholesale price of its load.

    Attributes:
        import_per_kwh: What each imported kWh costs on top of that price, by slot.
        export_per_kwh: What each exported kWh earns on top of that price, by slot.
        peak_cost_per_kw: For each kW by which a month's highest slot exceeds what is paid for.
        months: The slots of each calendar month, and the peak in kW that is already paid for.
    """

    import_per_kwh: Floats
    export_per_kwh: Floats
    peak_cost_per_kw: float = 0.0
    months: list[tuple[Ints, float]] = field(default_factory=list)

    def cost(self, load_kw: Floats, slot_hours: float) -> float:
        """The cost of a load under these terms."""
        per_kwh = np.where(load_kw > 0, self.import_per_kwh, self.export_per_kwh)
        peaks_kw = sum(max(load_kw[slots].max() - paid_kw, 0.0) for slots, paid_kw in self.months)
        return float(slot_hours * per_kwh @ load_kw + self.peak_cost_per_kw * peaks_kw)


class GridConnection(Algebra):
    """The part of `Model` that the home uses, and no device does."""

    def __init__(self, horizon: Horizon, inverter_kw: float | None = None) -> None:
        """Start an empty problem over `horizon`; panels and batteries share `inverter_kw`."""
        super().__init__()
        self.horizon = horizon
        self.slots = horizon.slots
        self.slot_hours = horizon.slot_hours
        self._inverter_kw = inverter_kw or np.inf
        self._inverter_room_kw = np.outer([-1.0, 1.0], np.full(self.slots, self._inverter_kw))
        self._utilities: list[LogUtility] = []
        self._devices: list[DevicePart] = []
        self._first_variables: list[int] = []
        self._notes: list[str] = []
        self._home_supplies: list[tuple[Ints, Ints]] = []
        self._surplus_draws: list[tuple[Ints, Ints]] = []
        self._car_charges: list[Ints] = []
        self._kept_from_cars: list[Ints] = []
        self._behind_inverter: list[DevicePart] = []
        self._load = self.variables(self.slots, lower=-np.inf, upper=np.inf)

    def begin_device(self, kind: str, name: str) -> None:
        """Start the next device, of this `kind` and `name`. The home calls this, not a device."""
        no_power = Matrix(join([]), join([]), np.zeros(0), self.slots)
        self._devices.append(DevicePart(kind, name, np.zeros(self.slots), no_power))
        self._first_variables.append(self._count)

    def compile(
        self,
        base_load_kw: Floats,
        lowest_kw: Floats,
        highest_kw: Floats,
        fee_per_kwh: Floats | RetailTerms,
    ) -> Program:
        """Tie the devices to the home's load and return the problem. The home calls this.

        Args:
            base_load_kw: The load that nothing controls, by slot.
            lowest_kw: The export limit by slot, as a negative load.
            highest_kw: The import limit by slot.
            fee_per_kwh: The fee on imported energy by slot, or all of the home's retail terms.
        """
        terms = fee_per_kwh
        if not isinstance(terms, RetailTerms):
            terms = RetailTerms(terms, np.zeros(self.slots))
        edges = [*self._first_variables, self._count]
        for device, first, after in zip(self._devices, edges, edges[1:], strict=False):
            device.variables = np.arange(first, after)
        reach = self._power_range(base_load_kw)
        if self._surplus_draws:
            self._cap_at_surplus(reach)
            reach = self._power_range(base_load_kw)
            self._keep_from_importing(reach)
        power, fixed_kw = reach.power, reach.fixed_kw
        least_kw, most_kw = reach.least_kw(), reach.most_kw()
        self._limit_inverter(reach)
        self._keep_from_cars(reach, base_load_kw)
        self._charge_peaks(terms, most_kw)
        exports = self._keep_off_the_grid(reach)
        balance = Matrix(
            np.concatenate([self._load, power.rows]),
            np.concatenate([self._load, power.columns]),
            np.concatenate([np.ones(self.slots), -power.values]),
            self.slots,
        )
        self._rows.append(Rows(balance, fixed_kw, fixed_kw))
        imports = self._charge_energy(terms, least_kw, most_kw)
        either_way = self._reward_exports(terms, reach, lowest_kw, highest_kw)
        lower, upper, cost, uncontrolled = self._table()
        program = Program(
            slots=self.slots,
            slot_hours=self.slot_hours,
            box=Box(lower, upper),
            rows=Rows.stack(self._rows),
            cost=cost,
            utility=self._joined_utility(),
            switching=self._switching,
            devices=self._devices,
            limits=reach.limits(lowest_kw, highest_kw, self.slot_hours),
            fixed_kw=fixed_kw,
            power=power,
            imports=imports,
            exports=exports,
            excesses=self._excesses,
            either_way=either_way,
            swing_kw=np.clip(most_kw, lowest_kw, highest_kw)
            - np.clip(least_kw, lowest_kw, highest_kw),
            uncontrolled=uncontrolled,
            notes=self._notes,
        )
        uncontrolled[:] = program.completed(uncontrolled)
        return program

    def _power_range(self, base_load_kw: Floats) -> PowerRange:
        powers = [device.power for device in self._devices]
        power = Matrix(
            join([part.rows for part in powers]),
            join([part.columns for part in powers]),
            np.concatenate([np.zeros(0), *(part.values for part in powers)]),
            self.slots,
        )
        fixed_kw = base_load_kw + sum(device.fixed_kw for device in self._devices)
        return PowerRange.of(power, fixed_kw, self._table()[:2])

    def _keep_off_the_grid(self, reach: PowerRange) -> tuple[Ints, Ints]:
        """Hold back what may supply only the home. Returns the exports that this adds."""
        if not self._home_supplies:
            return join([]), join([])
        supplies = reach.entries_of([each for _, each in self._home_supplies])
        most_export_kw = -reach.least_kw(~supplies)
        supplied = np.unique(reach.power.rows[supplies])
        self.constrain([(1.0, supplied[most_export_kw[supplied] <= 0])], at_least=0.0)
        # Where something else can export, the home does one or the other.
        slots = supplied[most_export_kw[supplied] > 0]
        exported = self.variables(len(slots), upper=most_export_kw[slots])
        self.constrain([(1.0, exported), (1.0, slots)], at_least=0.0)
        self._rows.append(reach.within_consumption(supplies, slots))
        self._never_with(self._home_supplies, slots, exported)
        return slots, exported

    def _cap_at_surplus(self, reach: PowerRange) -> None:
        """What may draw only a surplus gets no more than the generators can have left over."""
        generators = [each.variables for each in self._devices if (each.power.values < 0).all()]
        surplus_kw = np.maximum(-reach.least_kw(reach.entries_of(generators)), 0)
        surplus_kw[surplus_kw < _LEAST_RANGE_KW] = 0.0
        upper = self._table()[1]
        for slots, variables in self._surplus_draws:
            upper[variables] = np.minimum(upper[variables], surplus_kw[slots])

    def _keep_from_importing(self, reach: PowerRange) -> None:
        """The mirror image of `_keep_off_the_grid`."""
        draws = reach.entries_of([each for _, each in self._surplus_draws])
        most_import_kw = reach.most_kw(~draws)
        drawn = np.unique(reach.power.rows[draws & (reach.highest_kw > 0)])
        self.constrain([(1.0, drawn[most_import_kw[drawn] <= 0])], at_most=0.0)
        slots = drawn[most_import_kw[drawn] > 0]
        imported = self.excess([(1.0, slots)], above=0.0, upper=most_import_kw[slots])
        self._never_with(self._surplus_draws, slots, imported)

    def _never_with(self, flows: list[tuple[Ints, Ints]], slots: Ints, others: Ints) -> None:
        """In each of these slots, either the flows or the other variable is zero."""
        for own_slots, variables in flows:
            _, own, shared = np.intersect1d(own_slots, slots, return_indices=True)
            if len(own):
                self.never_both(variables[own], others[shared])

    def _keep_from_cars(self, reach: PowerRange, base_load_kw: Floats) -> None:
        """In each slot, no car charges or the flagged devices feed only the rest of the home."""
        if not (self._kept_from_cars and self._car_charges):
            return
        cars, kept = reach.entries_of(self._car_charges), reach.entries_of(self._kept_from_cars)
        consumers = [each.variables for each in self._devices if (each.power.values > 0).all()]
        rest = reach.entries_of(consumers) & ~cars
        fixed_kw = np.maximum([base_load_kw, *(each.fixed_kw for each in self._devices)], 0).sum(0)
        most_car_kw = reach.most_kw(cars) - reach.fixed_kw
        most_beyond_kw = reach.fixed_kw - reach.least_kw(kept) - fixed_kw
        slots = np.flatnonzero(np.minimum(most_car_kw, most_beyond_kw) > _LEAST_RANGE_KW)
        if len(slots):
            charging = self.variables(len(slots), upper=most_car_kw[slots])
            self._exceed(charging, reach.matrix(cars, slots), np.zeros(len(slots)))
            beyond = self.variables(len(slots), upper=most_beyond_kw[slots])
            self._exceed(beyond, reach.matrix(kept | rest, slots, -1.0), fixed_kw[slots])
            self.never_both(charging, beyond)

    def _limit_inverter(self, reach: PowerRange) -> None:
        if self._inverter_kw == np.inf:
            return
        if not self._behind_inverter:
            self._notes.append("inverter_kw limits nothing, as there are no panels and no battery")
        behind = reach.entries_of([device.variables for device in self._behind_inverter])
        fixed_kw = np.sum([np.zeros(self.slots), *(d.fixed_kw for d in self._behind_inverter)], 0)
        ends_kw = np.array([reach.least_kw(behind), reach.most_kw(behind)]) - reach.fixed_kw
        slots = np.flatnonzero(np.abs(ends_kw + fixed_kw).max(axis=0) > self._inverter_kw)
        lowest_kw, highest_kw = (sign * self._inverter_kw - fixed_kw[slots] for sign in (-1, 1))
        self._rows.append(Rows(reach.matrix(behind, slots), lowest_kw, highest_kw))

    def _charge_peaks(self, terms: RetailTerms, most_kw: Floats) -> None:
        """One variable for each month: how far its highest slot exceeds what is paid for."""
        for month, paid_kw in terms.months:
            if count := len(slots := month[most_kw[month] > paid_kw]):
                most_rise_kw = float(most_kw[slots].max()) - paid_kw
                rise = self.variables(1, upper=most_rise_kw, cost=terms.peak_cost_per_kw)
                loads = Matrix(np.arange(count), slots, np.ones(count), count)
                self._exceed(np.repeat(rise, count), loads, np.full(count, paid_kw))

    def _charge_energy(self, terms: RetailTerms, least: Floats, most: Floats) -> tuple[Ints, Ints]:
        """The load pays the export term, and imports the difference. Returns those imports."""
        buying = self.slot_hours * terms.import_per_kwh
        selling = self.slot_hours * terms.export_per_kwh
        self._table()[2, : self.slots] = np.where(least >= 0, buying, selling)
        slots = np.flatnonzero((least < 0) & (most > 0) & (buying > selling))
        imported = self.variables(len(slots), upper=most[slots], cost=(buying - selling)[slots])
        if len(slots):
            self.constrain([(1.0, imported), (-1.0, slots)], at_least=0.0)
        return slots, imported

    def _reward_exports(
        self, terms: RetailTerms, reach: PowerRange, lowest_kw: Floats, highest_kw: Floats
    ) -> tuple[Ints, Ints, Ints] | None:
        """Where export earns more than import costs the bill is concave, and the home chooses."""
        spread = self.slot_hours * (terms.import_per_kwh - terms.export_per_kwh)
        if spread.min() >= 0:
            return None
        least_kw, most_kw = reach.least_kw(), reach.most_kw()
        slots = np.flatnonzero((least_kw < 0) & (most_kw > 0) & (spread < 0))
        if not len(slots):
            return None
        # The narrower the range, the tighter the relaxation. With no control the load must fit.
        own_kw = reach.fixed_kw + reach.power.times(self._table()[3])
        import_kw = np.minimum(most_kw, np.maximum(highest_kw, own_kw))[slots]
        export_kw = np.minimum(-least_kw, np.maximum(-lowest_kw, -own_kw))[slots]
        imported = self.variables(
            len(slots), upper=np.maximum(import_kw, _LEAST_RANGE_KW), cost=spread[slots]
        )
        exported = self.variables(len(slots), upper=np.maximum(export_kw, _LEAST_RANGE_KW))
        self.equate([(1.0, imported), (-1.0, exported), (-1.0, slots)])
        self.never_both(imported, exported)
        return slots, imported, exported

    def _joined_utility(self) -> LogUtility:
        return LogUtility(
            join([term.variables for term in self._utilities]),
            np.concatenate([np.zeros(0), *(term.weights for term in self._utilities)]),
            np.concatenate([np.zeros(0), *(term.offsets for term in self._utilities)]),
        )
