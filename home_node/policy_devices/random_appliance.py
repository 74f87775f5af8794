"""An appliance whose demands come at random, each with a deadline (Liang, chapter 4)."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, PrivateAttr, model_validator

from home_node.methods.deadlines.appliance import DeadlineAppliance
from home_node.methods.deadlines.demands import Demands
from home_node.methods.deadlines.joint_induction import backward_induction
from home_node.methods.deadlines.joint_policy import JointPolicy
from home_node.methods.deadlines.q_learning import q_learning
from home_node.optimisation.model import Model
from home_node.policy_devices.day import MAX_DELAY_SLOTS, NEGOTIATED, PolicyDay, PolicyDevice, held
from protocol.common.argument_checks import counts
from protocol.common.arrays import Bools, Floats
from protocol.horizon import Horizon
from protocol.settings import NonNegative, NonNegativeProfile, Positive, per_slot

_LEARNING_DAYS = 2000


def _at_most_one(chances: float | Floats) -> float | Floats:
    if np.max(chances) > 1:
        raise ValueError(f"{np.max(chances):g} is no chance; give values from 0 to 1")
    return chances


Chances = Annotated[NonNegativeProfile, AfterValidator(_at_most_one)]


class RandomAppliance(PolicyDevice):
    """Each demand uses `energy_kwh` in one slot, within 1 to `max_delay_slots` slots of arriving.

    Each slot of waiting costs `deferral_cost`. A demand that finds another waiting is lost, at
    `lost_arrival_cost`. As a programme it has a 0-or-1 variable for each demand and each slot in
    which that may run, and so knows the day's demands in advance. Whatever a policy or the
    `decentralized` mechanism does without that knowledge is one of the programme's plans.
    """

    kind: str = "random_appliance"
    policy: Literal["negotiated", "induction", "q-learning", "no-control"] = "negotiated"
    energy_kwh: Positive
    arrival_chance: Chances
    max_delay_slots: int = Field(ge=1, le=MAX_DELAY_SLOTS)
    deferral_cost: NonNegativeProfile = 0.0
    lost_arrival_cost: NonNegative
    slots_left: int | None = Field(default=None, ge=0)  # at the start; 0 is idle
    arrivals: NonNegativeProfile | None = None  # each slot's demand as its delay, in place of draws
    may_overrun: bool = False  # the paper's ending: what still waits after the last slot is free
    _demands: Demands | None = PrivateAttr(default=None)
    _runs: Bools | None = PrivateAttr(default=None)

    @model_validator(mode="after")
    def _starts_within_its_delay(self) -> Self:
        if (self.slots_left or 0) > self.max_delay_slots:
            raise ValueError("slots_left is above max_delay_slots; lower it")
        return self

    @property
    def demands(self) -> Demands:
        """The day's demands, once they are drawn."""
        if self._demands is None:
            raise self._no_day()
        return self._demands

    def on_day(self, day: PolicyDay, number: int) -> Self:
        appliance, rng = self._appliance(day.horizon), day.demand_rng(number)
        if self.arrivals is None:
            first_chance = day.per_slot(self.arrival_chance, "arrival_chance")[0]
            first = (rng.random() < first_chance) * rng.integers(1, self.max_delay_slots + 1)
            delays = np.append(first, appliance.draw_arrivals(1, rng)[0, :-1])
        else:
            listed = per_slot(self.arrivals, day.horizon.slots, "arrivals")  # events, not levels
            delays = counts("arrivals", listed, most=self.max_delay_slots)
        if self.slots_left is not None:
            delays[0] = self.slots_left
        if not self.may_overrun:
            delays = np.minimum(delays, np.arange(len(delays), 0, -1))
        played = self.model_copy()
        played._demands = Demands(appliance, delays)
        played._runs = delays > 0 if self.policy == "no-control" else None
        return played

    @classmethod
    def together(cls, devices: Sequence[Self], day: PolicyDay, number: int) -> Sequence[Self]:
        for name in ("induction", "q-learning"):
            if group := [device for device in devices if device.policy == name]:
                demands = [device.demands for device in group]
                policy = _joint_policy(name, demands, day, day.learning_rng(number))
                runs = policy.play(np.column_stack([each.delays for each in demands]))
                for device, own in zip(group, runs.T, strict=True):
                    device._runs = own
        return devices

    def build(self, model: Model) -> None:
        demands = self.demands
        options, at_once = demands.options, demands.chosen(demands.delays > 0)
        if self.policy == NEGOTIATED:
            taken = model.variables(
                len(at_once), upper=1.0, cost=options.cost, uncontrolled=at_once
            )
            for number, arrival in enumerate(np.flatnonzero(demands.delays)):
                # A demand is taken on just when the one served before it has left it room.
                own, before = taken[options.arrival == arrival], taken[options.next == arrival]
                model.equate([(1.0, own[None]), (-1.0, before[None])], float(number == 0))
                model.one_of(own)
        else:
            assert self._runs is not None
            taken = held(model, demands.chosen(self._runs), at_once, options.cost)
        is_inside = options.run < model.slots
        power_kw = is_inside * demands.appliance.energy_kwh / model.slot_hours
        model.draw(np.minimum(options.run, model.slots - 1), taken, power_kw)

    def _appliance(self, horizon: Horizon) -> DeadlineAppliance:
        slots, longest = horizon.slots, self.max_delay_slots
        chance = per_slot(self.arrival_chance, horizon, "arrival_chance")
        delay_chance = np.full((slots + 1, longest), 1 / longest)
        if not self.may_overrun:
            for left in range(1, min(longest, slots + 1)):
                row = delay_chance[slots - left]
                row[left - 1], row[left:] = row[left - 1 :].sum(), 0
        return DeadlineAppliance(
            energy_kwh=self.energy_kwh,
            arrival_chance=np.append(chance, chance[0] * self.may_overrun),
            delay_chance=np.minimum(delay_chance, 1),
            deferral_cost=per_slot(self.deferral_cost, horizon, "deferral_cost"),
            lost_arrival_cost=self.lost_arrival_cost,
        )


def _joint_policy(
    name: str, demands: Sequence[Demands], day: PolicyDay, rng: np.random.Generator
) -> JointPolicy:
    appliances = [each.appliance for each in demands]
    if name == "induction":
        return backward_induction(appliances, day.tariff)[0]
    days = np.stack([each.draw_arrivals(_LEARNING_DAYS, rng) for each in appliances], axis=2)
    return q_learning(appliances, day.tariff, [each.delays[0] for each in demands], days, rng)
