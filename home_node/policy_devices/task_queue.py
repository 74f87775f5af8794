"""Random tasks with a battery and local generation, under a policy (Liang, chapter 3)."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, PrivateAttr

from home_node.methods.tasks.adp import learn_adp
from home_node.methods.tasks.convex_tariffs import BlockRates, RisingPrice, Tariff
from home_node.methods.tasks.days import DayCosts, Outlook, TaskPolicy, simulate
from home_node.methods.tasks.home import Storage, TaskHome
from home_node.methods.tasks.induction import exact_induction
from home_node.methods.tasks.policies import Myopic, NoControl
from home_node.optimisation.model import Model
from home_node.policy_devices.day import MAX_DELAY_SLOTS, PolicyDay, PolicyDevice, held
from home_node.policy_devices.random_appliance import Chances
from protocol.common.argument_checks import refuse_above
from protocol.settings import NonNegative, NonNegativeProfile, Positive, Settings

MAX_TASKS = 20
MAX_WORK = 5_000_000  # slots * cells of the queue * totals of served energy
_LEARNING_DAYS = 1000


class QueuedTask(Settings):
    """The costs are per kWh: of each slot's wait, of a lost arrival and of a missed deadline."""

    energy_kwh: Positive
    arrival_chance: Chances
    deferral_cost_per_kwh: NonNegative = 0.0
    lost_arrival_cost_per_kwh: NonNegative
    missed_cost_per_kwh: NonNegative


class TaskQueue(PolicyDevice):
    """Each task's demands may wait up to `max_delay_slots`, and are dropped after that.

    The battery is lossless and starts empty; generation goes into it. A demand that arrives in
    one slot can be served from the next on.
    """

    kind: str = "task_queue"
    policy: Literal["adp", "exact", "myopic", "no-control"] = "adp"
    tasks: list[QueuedTask] = Field(alias="task", min_length=1, max_length=MAX_TASKS)
    max_delay_slots: int = Field(ge=1, le=MAX_DELAY_SLOTS)
    additive: list[list[int]] = Field(default=[])  # chains of tasks, counted from 0 (eq. 3.6)
    battery_kwh: NonNegative = 0.0
    battery_kw: NonNegative | None = None  # by default, its capacity in one slot
    generation_kw: NonNegativeProfile = 0.0
    _costs: tuple[DayCosts, DayCosts] | None = PrivateAttr(default=None)  # then with no control

    def on_day(self, day: PolicyDay, number: int) -> Self:
        home = self._home(day)
        totals = round(home.demand_kwh.sum() / home.unit_kwh) + 1
        what = "steps (slots × tasks × delays × totals of energy)"
        remedy = "use fewer tasks, shorter delays or rounder energies"
        refuse_above(MAX_WORK, home.periods * home.wait_cost.size * totals, what, remedy)
        outlook = self._outlook(home, day)
        today, start = outlook.draw(1, day.demand_rng(number)), home.state()
        policy = self._policy(home, outlook, day.learning_rng(number))
        played = self.model_copy()
        played._costs = (
            simulate(home, policy, start, today),
            simulate(home, NoControl(home), start, today),
        )
        return played

    def build(self, model: Model) -> None:
        if self._costs is None:
            raise self._no_day()
        own, uncontrolled = self._costs
        bought = held(model, own.bought_kwh[0], uncontrolled.bought_kwh[0])
        model.draw(np.arange(model.slots), bought, 1 / model.slot_hours)
        model.report("discomfort", held(model, own.discomfort[0], uncontrolled.discomfort[0], 1.0))

    def _home(self, day: PolicyDay) -> TaskHome:
        tariffs: list[Tariff] = [
            RisingPrice(base, slope) if slope else BlockRates(base)
            for base, slope in zip(day.tariff.base_per_kwh, day.tariff.slope, strict=True)
        ]
        rate_kwh = self.battery_kwh
        if self.battery_kw is not None:
            rate_kwh = self.battery_kw * day.horizon.slot_hours
        return TaskHome(
            task_kwh=[task.energy_kwh for task in self.tasks],
            tariffs=tariffs,
            max_delay=self.max_delay_slots,
            deferral_cost=[[task.deferral_cost_per_kwh] for task in self.tasks],
            lost_arrival_cost=[[task.lost_arrival_cost_per_kwh] for task in self.tasks],
            missed_cost=[task.missed_cost_per_kwh for task in self.tasks],
            additive=self.additive,
            storage=Storage(self.battery_kwh, rate_kwh, rate_kwh),
        )

    def _outlook(self, home: TaskHome, day: PolicyDay) -> Outlook:
        chances = [day.per_slot(task.arrival_chance, "arrival_chance") for task in self.tasks]
        generation_kwh = day.horizon.slot_hours * day.per_slot(self.generation_kw, "generation_kw")
        amounts_kwh = np.unique(generation_kwh)
        return Outlook(
            home,
            np.transpose(chances)[:, :, None] / self.max_delay_slots,
            generation_kwh=amounts_kwh,
            generation_chance=generation_kwh[:, None] == amounts_kwh,
        )

    def _policy(self, home: TaskHome, outlook: Outlook, rng: np.random.Generator) -> TaskPolicy:
        if self.policy == "adp":
            return learn_adp(home, home.state(), outlook.draw(_LEARNING_DAYS, rng), rng)
        if self.policy == "exact":
            return exact_induction(home, outlook)
        return Myopic(home, outlook) if self.policy == "myopic" else NoControl(home)
