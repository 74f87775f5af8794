"""Liang's six runs (section 4.3, Table 4.1), and the heuristic's two halves joined in memory."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from home_node.methods.deadlines.appliance import DeadlineAppliance, next_state
from home_node.methods.deadlines.bid import Bid, bid
from home_node.methods.deadlines.joint_policy import JointPolicy, all_states, state_shape
from home_node.methods.deadlines.q_learning import q_learning
from protocol.common.argument_checks import counts
from protocol.common.arrays import Floats, Ints
from protocol.load_price import LoadPrice
from protocol.price_belief import UpdateRule
from utility_node.methods.expected_load_pricing import open_period, revise

PERIODS = 8
START = (3, 1, 0)
ITERATIONS = 200
LEARNING_DAYS = 2000
PHASE_SHIFTS = (1, 4, 2)  # not printed: fitted to the optimal and no-control columns of Table 4.2

_ENERGY_KWH = (1, 1, 2)
_MAX_DELAY = 4
_ARRIVAL_CHANCE = (0.2, 0.7, 0.2, 0.1, 0.05, 0, 0.05, 0.1)
_PRICE_SHAPE = (5, 7, 5, 3, 2, 1, 2, 3)


@dataclass(frozen=True)
class DecentralizedRun:
    """A row of Table 4.1. The third appliance's costs are the first's; the second's are double."""

    exponent: int
    slope_multiplier: float
    base_multiplier: float
    lost_arrival_cost: float
    deferral_cost: float

    def tariff(self, periods: int = PERIODS) -> LoadPrice:
        shape = np.resize(_PRICE_SHAPE, periods)
        return LoadPrice(self.base_multiplier * shape, self.slope_multiplier * shape, self.exponent)

    def appliances(self, periods: int = PERIODS) -> list[DeadlineAppliance]:
        return [
            DeadlineAppliance(
                energy_kwh=energy_kwh,
                arrival_chance=np.resize(np.roll(_ARRIVAL_CHANCE, shift), periods + 1),
                delay_chance=np.full(_MAX_DELAY, 1 / _MAX_DELAY),
                deferral_cost=factor * self.deferral_cost,
                lost_arrival_cost=factor * self.lost_arrival_cost,
            )
            for energy_kwh, shift, factor in zip(_ENERGY_KWH, PHASE_SHIFTS, (1, 2, 1), strict=True)
        ]


RUNS = (
    DecentralizedRun(1, 0.5, 0.2, 1, 0.1),
    DecentralizedRun(1, 1, 1, 1, 0.1),
    DecentralizedRun(1, 1, 1, 5, 1),
    DecentralizedRun(1, 1, 1, 5, 2),
    DecentralizedRun(2, 1, 1, 5, 1),
    DecentralizedRun(2, 1, 1, 10, 1),
)


@dataclass(frozen=True)
class Heuristic:
    rule: UpdateRule = UpdateRule.AVERAGE_PRICE
    own_load_price: bool = True
    iterations: int = ITERATIONS

    def negotiate(
        self, appliances: Sequence[DeadlineAppliance], tariff: LoadPrice, period: int, states: Ints
    ) -> list[Bid]:
        """The loop of Figure 4.2 for one period: the last bids. Each row of states is one case."""
        pricing = open_period(tariff, period, self.rule)
        bids: Sequence[Bid | None] = [None] * len(appliances)
        for _ in range(int(counts("iterations", self.iterations, (), least=1))):
            bids = answers = [
                bid(appliance, state, pricing.broadcast, last, own_load_price=self.own_load_price)
                for appliance, state, last in zip(appliances, states.T, bids, strict=True)
            ]
            pricing = revise(pricing, np.sum([each.expected_load_kwh for each in answers], axis=0))
        return answers

    def policy(self, appliances: Sequence[DeadlineAppliance], tariff: LoadPrice) -> JointPolicy:
        """What a negotiation decides in every period and joint state, for exact evaluation."""
        shape = state_shape(appliances, tariff.periods)
        states = all_states(shape)
        runs = [
            np.column_stack(
                [last.runs_now for last in self.negotiate(appliances, tariff, t, states)]
            )
            for t in range(tariff.periods)
        ]
        return JointPolicy(np.reshape(runs, (tariff.periods, *shape, len(shape))))


def learnt_policy(
    run: DecentralizedRun, rng: np.random.Generator, days: int = LEARNING_DAYS
) -> JointPolicy:
    """Q-learning's policy after so many drawn days."""
    return q_learning(run.appliances(), run.tariff(), START, drawn_days(run, rng, days), rng)


def drawn_days(run: DecentralizedRun, rng: np.random.Generator, days: int) -> Ints:
    """The delay of the demand that arrives after each [day, period, appliance], or 0 for none."""
    return np.stack([each.draw_arrivals(days, rng) for each in run.appliances()], axis=2)


def daily_costs(policy: JointPolicy, run: DecentralizedRun, days: Ints) -> Floats:
    """The disutility of each drawn day under a policy."""
    appliances, tariff = run.appliances(), run.tariff()
    state, costs = np.tile(START, (len(days), 1)), np.zeros(len(days))
    for period in range(PERIODS):
        runs = policy.runs[period][tuple(state.T)]
        costs += tariff.bill(period, runs @ _ENERGY_KWH)
        costs += ((state > 0) & ~runs) @ [each.wait_cost[period] for each in appliances]
        state = next_state(state, runs, days[:, period])
    return costs
