"""The optimal control of several deadline appliances, by backward induction (Liang, eq. 4.1)."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from home_node.methods.deadlines.appliance import DeadlineAppliance
from home_node.methods.deadlines.joint_policy import TOO_LARGE, JointPolicy, state_shape
from protocol.common.argument_checks import counts, refuse_above
from protocol.common.arrays import Bools, Floats, Ints
from protocol.load_price import LoadPrice

MAX_DECISIONS = 200_000_000
MAX_RUN_SETS = 200_000  # each is a pass in Python, however few its states


def backward_induction(
    appliances: Sequence[DeadlineAppliance], tariff: LoadPrice
) -> tuple[JointPolicy, Floats]:
    """Solve the Bellman equation (eq. 4.1) over the appliances' joint state.

    Args:
        appliances: The appliances that share the tariff.
        tariff: The price as a function of the total load. Its periods are the day.

    Returns:
        The optimal policy to the end of the tariff, and the expected cost to go J of the first
        period in money, by joint state.
    """
    _check_size(appliances, tariff.periods, tariff.periods)
    runs, value = _induct(appliances, tariff, 0, tariff.periods)
    return JointPolicy(runs), value


def rolling_induction(
    appliances: Sequence[DeadlineAppliance], tariff: LoadPrice, look_ahead: int
) -> JointPolicy:
    """Return the policy of section 4.3's receding-horizon controller.

    In each period it plans some periods ahead, and acts on the first of them.

    Args:
        appliances: The appliances that share the tariff.
        tariff: The price as a function of the total load. Its periods are the day.
        look_ahead: How many periods it plans. It plans fewer where the tariff ends.
    """
    look_ahead = min(int(counts("look_ahead", look_ahead, (), least=1)), tariff.periods)
    _check_size(appliances, tariff.periods, tariff.periods * look_ahead)
    first_decisions = [
        _induct(appliances, tariff, start, min(start + look_ahead, tariff.periods))[0][0].copy()
        for start in range(tariff.periods)
    ]
    return JointPolicy(np.stack(first_decisions))


def _check_size(appliances: Sequence[DeadlineAppliance], periods: int, stages: int) -> None:
    state_shape(appliances, periods)
    decisions = stages * math.prod(2 * appliance.max_delay for appliance in appliances)
    refuse_above(MAX_DECISIONS, decisions, "decisions weighed (periods × Π 2L)", TOO_LARGE)
    run_sets = stages * 2 ** len(appliances)
    refuse_above(MAX_RUN_SETS, run_sets, "passes (periods × 2^appliances)", TOO_LARGE)


def _induct(
    appliances: Sequence[DeadlineAppliance], tariff: LoadPrice, start: int, stop: int
) -> tuple[Bools, Floats]:
    shape = tuple(appliance.max_delay + 1 for appliance in appliances)
    # Running comes first and only a real gain displaces it, so a tie runs.
    run_sets = np.array(list(itertools.product([True, False], repeat=len(shape))))
    load_kwh = run_sets @ np.array([appliance.energy_kwh for appliance in appliances])
    runs = np.empty((stop - start, *shape, len(shape)), dtype=np.bool_)
    value = np.zeros(shape)
    for period in reversed(range(start, stop)):
        to_go = _value_after_deciding(value, appliances, period)
        value, choice = _best_run_set(to_go, run_sets, tariff.bill(period, load_kwh))
        runs[period - start] = run_sets[choice]
    return runs, value


def _value_after_deciding(
    value: Floats, appliances: Sequence[DeadlineAppliance], period: int
) -> Floats:
    """Eq. 4.3 plus the value to go. On each axis, 0 is free and j waits on with j periods left.

    Arrivals are independent, so the expectation is taken one appliance at a time.
    """
    for axis, appliance in enumerate(appliances):
        by_state = np.moveaxis(value, axis, 0)
        free = np.tensordot(appliance.next_state_chance[period], by_state, axes=1)
        waiting = by_state[1:-1] + appliance.wait_cost[period]
        value = np.moveaxis(np.concatenate([free[None], waiting]), 0, axis)
    return value


def _best_run_set(to_go: Floats, run_sets: Bools, bills: Floats) -> tuple[Floats, Ints]:
    value = np.full([size + 1 for size in to_go.shape], np.inf)
    choice = np.zeros(value.shape, dtype=np.int64)
    tie = 1e-12 * max(np.abs(bills).max(), np.abs(to_go).max())
    may_run = [np.arange(1, size) for size in value.shape]
    may_rest = [np.delete(np.arange(size), 1) for size in value.shape]
    for index, run_set in enumerate(run_sets):
        states = np.ix_(*(may_run[i] if run else may_rest[i] for i, run in enumerate(run_set)))
        cost = bills[index] + to_go[tuple(slice(1 if run else None) for run in run_set)]
        best = value[states]
        better = cost < best - tie
        value[states] = np.where(better, cost, best)
        choice[states] = np.where(better, index, choice[states])
    return value, choice
