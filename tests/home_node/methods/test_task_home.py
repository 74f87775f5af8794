"""Liang's chapter 3, against a plain recursion written straight from the equations."""

import functools
import itertools
import math

import numpy as np
import pytest
from pytest import approx

from home_node.methods.tasks.adp import learn_adp
from home_node.methods.tasks.convex_tariffs import BlockRates, RisingPrice
from home_node.methods.tasks.days import Outlook, SampleDays, simulate
from home_node.methods.tasks.home import Storage, TaskHome
from home_node.methods.tasks.induction import exact_induction
from home_node.methods.tasks.policies import Myopic, NoControl, best_decision
from protocol.common.errors import InputError


class RandomHome:
    """A small home whose draws are tried in half kWh, finer than the solver's grid."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.shape = tasks, delay = [(2, 2), (1, 3), (3, 1), (1, 2)][seed % 4]
        self.periods = 2 if seed % 4 == 0 else 3
        self.kwh = rng.integers(1, 3, tasks)
        self.length = 2 if seed % 4 == 3 else 1
        self.chain = rng.permutation(tasks).tolist() if seed % 8 < 4 else []
        self.capacity, self.charge, self.discharge = rng.integers((0, 1, 1), 3).tolist()
        self.rates = np.sort(rng.uniform(-0.2, 1, (self.periods, 2)))
        self.defer, self.lose = rng.uniform(0, [[[0.3]], [[1]]], (2, tasks, delay))
        self.miss = rng.random(tasks)
        self.arrival = rng.dirichlet(np.ones(delay + 1), (self.periods, tasks))
        self.sun, self.dear = rng.random((2, self.periods))
        self.home = TaskHome(
            task_kwh=self.kwh,
            tariffs=[BlockRates(rates, [2]) for rates in self.rates],
            max_delay=delay,
            deferral_cost=self.defer,
            lost_arrival_cost=self.lose,
            missed_cost=self.miss,
            queue_length=self.length,
            additive=[self.chain] if self.chain else [],
            storage=Storage(self.capacity, self.charge, self.discharge),
        )
        self.outlook = Outlook(
            self.home,
            self.arrival[..., :-1],
            generation_kwh=[0, 1],
            generation_chance=np.column_stack([1 - self.sun, self.sun]),
            price_shift_per_kwh=[0, 0.3],
            price_shift_chance=np.column_stack([1 - self.dear, self.dear]),
        )
        self.queue = tuple(rng.integers(0, self.length + 1, tasks * delay).tolist())
        self.stored = int(rng.integers(0, self.capacity + 1))
        self.start = self.home.state(np.reshape(self.queue, self.shape), self.stored)
        self.cells = list(np.ndindex(self.shape))
        self.value, self.to_go, self.outcomes = map(
            functools.cache, (self.value, self.to_go, self.outcomes)
        )

    def decisions(self, queue, stored):
        for serves in itertools.product([0, 1], repeat=len(queue)):
            w = dict(zip(self.cells, serves, strict=True))
            links = itertools.product(itertools.pairwise(self.chain), range(self.shape[1]))
            if all(w[a, n] <= w[b, n] for (a, b), n in links):
                left = tuple(d * (1 - x) for d, x in zip(queue, serves, strict=True))
                for draw in np.arange(-self.charge, self.discharge + 0.1, 0.5).tolist():
                    if 0 <= stored - draw <= self.capacity:
                        yield left, draw

    def energy(self, queue):
        return sum(d * self.kwh[a] for d, (a, _) in zip(queue, self.cells, strict=True))

    def known_cost(self, t, shift, queue, left, draw):
        z = self.energy(queue) - self.energy(left) - draw
        bill = self.rates[t, 0] * min(z, 2) + self.rates[t, 1] * max(z - 2, 0) + shift * z
        return bill + sum(
            d * self.kwh[a] * (self.defer[a, n] + (self.miss[a] if n == 0 else 0))
            for d, (a, n) in zip(left, self.cells, strict=True)
        )

    def outcomes(self, t, left):
        """The chance, the next queue and the lost arrivals' discomfort of each set of arrivals."""
        d, found = dict(zip(self.cells, left, strict=True)), []
        for delays in itertools.product(range(self.shape[1] + 1), repeat=self.shape[0]):
            wanting = {(a, n): d.get((a, n + 1), 0) + (delays[a] == n) for a, n in self.cells}
            lost = sum(
                max(count - self.length, 0) * self.kwh[a] * self.lose[a, n]
                for (a, n), count in wanting.items()
            )
            chance = math.prod(self.arrival[t, a, n] for a, n in enumerate(delays))
            found.append((chance, tuple(min(c, self.length) for c in wanting.values()), lost))
        return found

    def to_go(self, t, left, stored, draw):
        total = 0
        for generation, sun in enumerate([1 - self.sun[t], self.sun[t]]):
            level = min(stored + min(self.charge, generation - draw), self.capacity)
            for chance, queue, lost in self.outcomes(t, left):
                total += sun * chance * (lost + self.value(t + 1, queue, level))
        return total

    def value(self, t, queue, stored):
        if t == self.periods:
            return 0
        return sum(
            chance
            * min(
                self.known_cost(t, shift, queue, left, draw) + self.to_go(t, left, stored, draw)
                for left, draw in self.decisions(queue, stored)
            )
            for shift, chance in [(0, 1 - self.dear[t]), (0.3, self.dear[t])]
        )

    def taken(self, decision):
        left = tuple((self.start.queue * ~decision.serves).ravel().tolist())
        taken = left, float(decision.draw_kwh[0])
        assert taken in self.decisions(self.queue, self.stored)
        return taken

    def assert_minimises(self, decision, to_go):
        def cost(left, draw):
            return self.known_cost(0, 0, self.queue, left, draw) + to_go(left, draw)

        best = min(itertools.starmap(cost, self.decisions(self.queue, self.stored)))
        assert cost(*self.taken(decision)) == approx(best)
        return best


@pytest.mark.parametrize("seed", range(16))
def test_exact_induction_agrees_with_brute_force_and_with_simulation(seed):
    case = RandomHome(seed)
    policy = exact_induction(case.home, case.outlook)
    optimum = policy.expected_disutility(case.start)
    assert optimum == approx(case.value(0, case.queue, case.stored))
    case.assert_minimises(
        policy.decide(0, case.start), lambda left, draw: case.to_go(0, left, case.stored, draw)
    )
    days = case.outlook.draw(4000, np.random.default_rng(seed))
    totals = simulate(case.home, policy, case.start, days).disutility
    assert totals.mean() == approx(optimum, abs=4.5 * totals.std() / math.sqrt(len(days)))


@pytest.mark.parametrize("seed", range(32))
def test_the_one_period_problems_agree_with_brute_force(seed):
    case, rng = RandomHome(seed), np.random.default_rng(seed)
    per_demand, psi = rng.random(case.shape), -rng.random()
    decision, value = best_decision(case.home, 0, case.start, case.start.queue * per_demand, psi)
    best = case.assert_minimises(
        decision, lambda left, draw: per_demand.ravel() @ left + psi * (case.stored - draw)
    )
    assert value[0] == approx(best)
    case.assert_minimises(
        Myopic(case.home, case.outlook).decide(0, case.start),
        lambda left, _: sum(chance * lost for chance, _, lost in case.outcomes(0, left)),
    )


@pytest.mark.parametrize("seed", range(4))
def test_adp_keeps_its_signs_and_loses_at_most_twice_its_error(seed):
    case, rng = RandomHome(seed), np.random.default_rng(seed)
    policy = learn_adp(case.home, case.start, case.outlook.draw(500, rng), rng, iterations=15)
    assert (policy.waiting_cost_per_kwh >= 0).all() and (policy.stored_cost_per_kwh <= 0).all()
    theta = (policy.waiting_cost_per_kwh[0] * case.kwh[:, None]).ravel()
    errors, costs = [], {}
    for left, draw in case.decisions(case.queue, case.stored):
        exact = case.to_go(0, left, case.stored, draw)
        linear = theta @ left + policy.stored_cost_per_kwh[0] * (case.stored - draw)
        errors.append(abs(exact - linear - policy.constant[0]))
        costs[left, draw] = case.known_cost(0, 0, case.queue, left, draw) + exact
    regret = costs[case.taken(policy.decide(0, case.start))] - min(costs.values())
    assert regret <= 2 * max(errors) + 1e-12  # Proposition 12


def simple_home(**changes):
    settings = {
        "task_kwh": [2],
        "tariffs": [BlockRates(price) for price in (1, 5, 2)],
        "max_delay": 2,
        "deferral_cost": 0.25,
        "lost_arrival_cost": 1,
        "missed_cost": 10,
        "storage": Storage(1, 1, 1),
    }
    return TaskHome(**settings | changes)


def test_a_day_worked_by_hand():
    """A task comes for the dear period and can wait one. The battery buys at 1 and sells at 5."""
    home, rng = simple_home(), np.random.default_rng(0)
    outlook = Outlook(home, [[[0, 1]], [[0, 0]], [[0, 0]]])
    days = outlook.draw(1, rng)
    adp = learn_adp(home, home.state(), days, rng)
    assert adp.stored_cost_per_kwh == approx([-5, -2, 0], abs=0.05)
    assert adp.waiting_cost_per_kwh[1, 0, 1] == approx(2, abs=0.05)
    for policy, bought_kwh, disutility in [
        (exact_induction(home, outlook), [1, -1, 2], 0.5),
        (adp, [1, -1, 2], 0.5),
        (Myopic(home, outlook), [0, 0, 2], 4.5),
        (NoControl(home), [0, 2, 0], 10),
    ]:
        costs = simulate(home, policy, home.state(), days)
        assert costs.bought_kwh[0] == approx(bought_kwh)
        assert costs.disutility[0] == approx(disutility)


def test_a_rising_price_draws_until_the_marginal_bill_meets_the_worth_of_storage():
    home = simple_home(tariffs=[RisingPrice(1, 1)], storage=Storage(4, 4, 4))
    decision, _ = best_decision(home, 0, home.state([[1, 0]], 3), np.zeros((1, 1, 2)), -2.5)
    assert decision.draw_kwh == approx([1.25])  # 1 + 2z = 2.5 at z = 0.75


def test_the_draw_is_taken_off_the_battery_once():
    levels = Storage(4, 2, 2).next_level(np.array([3, 0, 3]), np.array([2, -2, 0]), [0, 1, 2])
    assert levels == approx([1, 2, 4])


def solve_exactly(**changes):
    home = simple_home(**changes)
    return exact_induction(home, Outlook(home, 0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve_exactly(task_kwh=[1] * 40, max_delay=9), "limit is 10,000,000"),
        (lambda: solve_exactly(task_kwh=[1] * 4, max_delay=4), "limit is 5,000,000"),
        (lambda: solve_exactly().decide(0, simple_home().state(0, 0.3)), "steps of 1"),
        (lambda: solve_exactly().decide(0, simple_home().state(0, 0, 1)), "price shifts"),
        (lambda: simple_home(task_kwh=[1 / 3]), "watt-hours"),
        (lambda: simple_home(additive=[[0, 1]]), "additive holds 1"),
        (lambda: simple_home(additive=[[0], [0]]), "twice"),
        (lambda: simple_home().state(2), "queue_length"),
        (lambda: simple_home().state(0, 5), "stored_kwh"),
        (lambda: Storage(-1), "capacity_kwh"),
        (lambda: Outlook(simple_home(), 0.6), "at most 1"),
        (lambda: SampleDays(np.zeros((5, 2, 1, 2)), 0, 0).checked(simple_home()), r"\(3, 1, 2\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
