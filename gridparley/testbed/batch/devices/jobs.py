"""Cars and appliances. Each job in the horizon has variables of its own."""

import math
from collections.abc import Sequence
from itertools import zip_longest

import numpy as np

from gridparley.testbed.batch.model import BatchModel, column_of
from gridparley.testbed.batch.program import StartChoice
from home_node.devices.appliance import Appliance
from home_node.devices.base import at_once
from home_node.devices.ev import ElectricVehicle
from protocol.common.arrays import Floats


def build_cars(model: BatchModel, cars: Sequence[ElectricVehicle]) -> None:
    """As `ElectricVehicle.build`, for chargers that take any power up to their most."""
    max_kw = column_of([car.max_kw for car in cars])
    delay_cost = column_of([car.delay_cost_per_kwh_hour for car in cars])
    jobs = [car.chargings(model.horizon) for car in cars]
    for alike in zip_longest(*jobs):
        shares = np.zeros((len(cars), model.slots))
        for row, job in enumerate(alike):
            if job is not None:
                shares[row, job.slots] = job.shares
        hours = model.slot_hours * shares
        due_kwh = column_of([0.0 if job is None else job.due_kwh for job in alike])
        eager_kwh = at_once(due_kwh, max_kw * hours, model.slots)
        charge, slots = model.variables(
            shares > 0,
            upper=max_kw,
            cost=hours * delay_cost * (np.cumsum(hours, axis=1) - hours),
            uncontrolled=eager_kwh / np.where(hours > 0, hours, 1.0),
        )
        model.draw(slots, charge, shares[:, slots])
        total, _ = model.variables(
            np.array([[job is not None] for job in alike]),
            upper=due_kwh,
            uncontrolled=eager_kwh.sum(axis=1, keepdims=True),
        )
        model.equate(
            slots.max(initial=0, keepdims=True), [(-1.0, total), (hours[:, slots], charge)]
        )
        model.wish("energy_kwh", total, at_least=due_kwh)
    owed_kwh = column_of([car.stranded_kwh(model.horizon) for car in cars])
    if owed_kwh.any():
        model.wish(
            "energy_kwh", model.variables(owed_kwh > 0, upper=0.0).columns, at_least=owed_kwh
        )


def build_appliances(model: BatchModel, appliances: Sequence[Appliance]) -> None:
    """As `Appliance.build`, for those that run once in each window."""
    horizon, fixed_kw = model.horizon, np.zeros((len(appliances), model.slots))
    for row, each in enumerate(appliances):
        if each.minutes_run:
            fixed_kw[row] = each.run_kw(each.minutes_run, horizon.slot_minutes, model.slots)
    model.draw_fixed(fixed_kw)
    jobs = [[positions for positions, _ in each.runs_due(horizon)] for each in appliances]
    for alike in zip_longest(*jobs):
        _one_run(model, appliances, alike)


def _one_run(
    model: BatchModel, appliances: Sequence[Appliance], options: Sequence[Floats | None]
) -> None:
    """`options` has the positions at which each may start, or None if it has no such job."""
    slot_minutes, shape = model.horizon.slot_minutes, (len(appliances), model.slots)
    may_start, runs_kw = np.zeros(shape, dtype=bool), np.zeros(shape)
    for row, (each, positions) in enumerate(zip(appliances, options, strict=True)):
        if positions is not None and len(positions):
            may_start[row, positions.astype(int)] = True
            run_kw = each.started_kw(math.fmod(positions[0], 1), slot_minutes)[: model.slots]
            runs_kw[row, : len(run_kw)] = run_kw
    later = np.arange(model.slots) - may_start.argmax(axis=1, keepdims=True)
    cost = model.slot_hours * later * column_of([each.delay_cost_per_hour for each in appliances])
    starts, slots = model.variables(
        may_start, upper=1.0, cost=cost, uncontrolled=1.0 * (later == 0)
    )
    for lag in np.flatnonzero(runs_kw.any(axis=0)).tolist():
        inside = slots + lag < model.slots
        model.draw(slots[inside] + lag, starts[inside], runs_kw[:, lag : lag + 1])
    has_job = np.array([[positions is not None] for positions in options])
    fits = np.where(may_start.any(axis=1, keepdims=True), 1.0, 0.0)
    done, _ = model.variables(has_job, upper=1.0, uncontrolled=fits)
    model.equate(slots.max(initial=0, keepdims=True), [(-1.0, done), (1.0, starts)])
    energy_kwh = column_of([each.energy_kwh for each in appliances])
    model.wish("run", done, at_least=1.0 * has_job, kwh_per_unit=energy_kwh)
    if len(starts):
        model.choices.append(StartChoice(starts, int(done[0])))
