"""Approximate dynamic programming with TD(λ) for a task home (Liang, section 3.3)."""

from dataclasses import dataclass

import numpy as np

from home_node.methods.tasks.days import SampleDays, advance, first_state
from home_node.methods.tasks.home import Decision, HomeState, TaskHome
from home_node.methods.tasks.policies import best_decision
from protocol.common.argument_checks import check_period, counts, numbers
from protocol.common.arrays import Floats

_BATCH_DAYS = 50
_HARMONIC = 3.0  # γ of the step γ / (γ + m - 1)
_LEAST_EXPLORATION = 0.15  # slopes can be learnt only while decisions still vary
_RIDGE = 0.02


@dataclass(frozen=True)
class AdpPolicy:
    """A policy with a linear approximation of the post-decision value function.

    The approximation is the paper's Γ̄, after eq. 3.12. It stands for the lost arrivals and the
    value to go, and is linear in what a decision leaves.

    Attributes:
        home: The home's tasks, tariffs, costs and battery.
        waiting_cost_per_kwh: The cost θ̃ of each kWh left waiting, by [period, task, periods left].
        stored_cost_per_kwh: The cost ψ of each kWh left in the battery, by period. It is never
            positive.
        constant: The constant η̃ in money, by period.
    """

    home: TaskHome
    waiting_cost_per_kwh: Floats
    stored_cost_per_kwh: Floats
    constant: Floats

    def decide(self, period: int, state: HomeState) -> Decision:
        """Return what to serve and what to draw from the battery in one period.

        Args:
            period: The period, counted from 0.
            state: The queue, the battery's level and the price shift, for each sample.
        """
        check_period(period, self.home.periods)
        return self.solve(period, state)[0]

    def solve(self, period: int, state: HomeState) -> tuple[Decision, Floats]:
        """Solve one period's problem (eq. 3.14).

        Args:
            period: The period, counted from 0.
            state: The queue, the battery's level and the price shift, for each sample.

        Returns:
            The decision, and each sample's estimated disutility from this state on, in money.
        """
        keep_cost = self.waiting_cost_per_kwh[period] * self.home.demand_kwh * state.queue
        stored_cost = self.stored_cost_per_kwh[period]
        decision, value = best_decision(self.home, period, state, keep_cost, stored_cost)
        return decision, value + self.constant[period]


def learn_adp(
    home: TaskHome,
    start: HomeState,
    days: SampleDays,
    rng: np.random.Generator,
    *,
    iterations: int = 60,
    trace_decay: float = 0.3,
) -> AdpPolicy:
    """Return the policy whose coefficients are fitted to sample days by TD(λ) (eq. 3.21).

    The weight of a later difference is λ^(τ-t), and θ̃ ≥ 0 and ψ ≤ 0 are kept (Proposition 9). The
    printed equation has all three the wrong way round.

    Args:
        home: The home's tasks, tariffs, costs and battery.
        start: The state in which every day starts. Each day's own price shift replaces this one's.
        days: The sample days. They are taken in random order, and again if there are too few.
        rng: The source of the random draws.
        iterations: How many updates to make, each from 50 days.
        trace_decay: The λ of TD(λ), from 0 to 1.
    """
    days = days.checked(home)
    iterations = int(counts("iterations", iterations, (), least=1))
    trace_decay = float(numbers("trace_decay", trace_decay, (), least=0, most=1))
    # Each period's row is θ̃, then ψ, then η̃. The policy's arrays are views of it.
    weights = np.zeros((home.periods, home.wait_cost.size + 2))
    waiting_cost = weights[:, :-2].reshape(home.periods, *home.shape)
    policy = AdpPolicy(home, waiting_cost, weights[:, -2], weights[:, -1])
    order = np.resize(rng.permutation(len(days)), (iterations, _BATCH_DAYS))
    for done, batch in enumerate(order):
        exploration = max(1 - 2 * done / iterations, _LEAST_EXPLORATION)  # ρ(m)
        features, observed = _walk(policy, start, days[batch], exploration, rng)
        differences = np.einsum("tdf,tf->td", features, weights) - observed
        trace = np.zeros(len(batch))
        for period in reversed(range(home.periods)):
            trace = differences[period] + trace_decay * trace
            _descend(weights[period], features[period], trace, _HARMONIC / (_HARMONIC + done))
    return policy


def _walk(
    policy: AdpPolicy,
    start: HomeState,
    days: SampleDays,
    exploration: float,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Step 2 of the algorithm: by [period, day], the post-decision state and Γ̂ that followed."""
    home = policy.home
    features = np.ones((home.periods, len(days), home.wait_cost.size + 2))
    observed = np.zeros((home.periods, len(days)))
    state = first_state(start, days)
    for period in range(home.periods):
        decision, value = policy.solve(period, state)
        if period > 0:
            observed[period - 1] += value
        decision = _explore(home, state, decision, exploration, rng)
        left_kwh = state.queue * ~decision.serves * home.demand_kwh
        left_kwh[..., 0] = 0  # what misses its deadline is gone, and has no future to learn
        features[period, :, :-2] = left_kwh.reshape(len(days), -1)
        features[period, :, -2] = state.stored_kwh - decision.draw_kwh
        state, observed[period] = advance(home, period, state, decision, days)
    return features, observed


def _explore(
    home: TaskHome, state: HomeState, greedy: Decision, share: float, rng: np.random.Generator
) -> Decision:
    samples = len(state.queue)
    explores = rng.random(samples) < share
    chosen = rng.integers(-1, [len(cells) for cells in home.groups], (samples, len(home.groups)))
    draw_kwh = rng.uniform(*home.storage.draw_range(state.stored_kwh))
    return Decision(
        np.where(explores[:, None, None], home.served_by(chosen), greedy.serves),
        np.where(explores, draw_kwh, greedy.draw_kwh),
    )


def _descend(weights: Floats, features: Floats, trace: Floats, step: float) -> None:
    """One period's update of eq. 3.21, in place.

    The gradient is divided by the features' covariance, so that one step size serves every home
    and unit; the paper scales its steps by hand.
    """
    mean = features[:, :-1].mean(axis=0)
    centred = features[:, :-1] - mean
    scale = np.abs(features[:, :-1]).max(axis=0)
    ridge = _RIDGE * np.where(scale > 1e-9, scale, 1) ** 2
    covariance = centred.T @ centred / len(trace) + np.diag(ridge)
    slopes = weights[:-1] - step * np.linalg.solve(covariance, centred.T @ trace / len(trace))
    slopes[:-1], slopes[-1] = np.maximum(slopes[:-1], 0), min(slopes[-1], 0)
    weights[-1] -= step * trace.mean() + (slopes - weights[:-1]) @ mean
    weights[:-1] = slopes
