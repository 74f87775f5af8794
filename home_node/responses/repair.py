"""The home's half of the repair stage: it proposes other real plans, and holds the one named."""

from dataclasses import replace

import numpy as np

from home_node.planning.best_response import BestResponse, Surroundings
from home_node.planning.planner import Planner
from home_node.responses.base import Offer
from protocol import signals
from protocol.common.arrays import Floats
from protocol.messages import in_milliwatts

_LEAST_CHANGE_KW = 1e-5
_MOST_OVERLOAD_FACTOR = 1e3
_OVERLOAD_PRICE, _NOISE = 10.0, 0.3  # in spreads of the price
_SHARED_EXPLORING = 0.3  # the chance of it in a shared cohort, where it may spoil others' proposals
_FEW_RUN_SLOTS = 20  # with more, each answer is a long dynamic programme, and fewer are tried
_AT_RANDOM = 1000  # noise that drowns the price, so that a home with few plans offers them all
_HEEDING = 0.5  # the chance that the devices which modulate make room for an explored step


class Repairer:
    """Keeps a home's plans through the repair stages of one negotiation.

    `dual_per_kwh` is the last price of the relaxed stage, which includes that of every limit.
    """

    def __init__(self, planner: Planner, rng: np.random.Generator, ticket: int) -> None:
        self._planner, self._rng = planner, rng
        self.response = BestResponse(planner, rng)
        self._ticket = ticket
        run_slots = sum(len(rule.variables) for rule in planner.program.switching.runs)
        self._is_slow = run_slots > _FEW_RUN_SLOTS
        self._stage = self._cohort = -1
        self._plans: dict[int, Floats] = {}  # by number; 0 is the plan at the start of the stage
        self._offered: dict[int, Floats] = {}  # by round
        self._proposed: set[bytes] = set()
        self._overload_factor = np.ones(planner.program.slots)
        self.dual_per_kwh = np.zeros(planner.program.slots)

    def held(self, values: Floats, offer: Offer) -> Floats:
        """The plan that the offer tells this home to hold; `values` if it names none."""
        if (stage := int(offer.numbers.get(signals.REPAIR, self._stage))) != self._stage:
            self._stage, self._plans, self._offered, self._proposed = stage, {0: values}, {}, set()
            self._overload_factor[:] = 1
        if (
            signals.REPAIR in offer.numbers
            and (cohorts := int(offer.numbers.get(signals.COHORTS, 0))) > 0
        ):
            self._cohort = self._ticket % cohorts
        if (number := offer.numbers.get(f"{signals.HOLD}{self._cohort}")) is None:
            return values
        # If the plan is a proposal of others in the cohort, this home's part is what it offered.
        unchanged = self._offered.get(int(number) // signals.MOST_TRIES, values)
        return self._plans.get(int(number), unchanged)

    def proposals(self, values: Floats, offer: Offer) -> tuple[dict[str, float], dict[str, Floats]]:
        """The numbers and the profiles that say how other plans differ from `values`."""
        planner, around = self._planner, self._surroundings(values, offer)
        self._offered[offer.round] = values
        self._proposed.add(self._key(values))
        tries = min(offer.numbers.get(signals.TRIES, 0), 2 if self._is_slow else signals.MOST_TRIES)
        numbers, profiles = {}, {}
        for attempt in range(int(tries + self._rng.random())):
            if (plan := self._novel(values, around, attempt, is_alone=tries >= 1)) is not None:
                self._plans[signals.plan_number(offer.round, attempt)] = plan
                profile, number = signals.plan_names(self._cohort, attempt)
                profiles[profile] = in_milliwatts(planner.load_kw(plan)) - around.load_kw
                numbers[number] = planner.program.own_cost(plan) - planner.program.own_cost(values)
        return numbers, profiles

    def better(self, values: Floats, offer: Offer) -> Floats | None:
        """A plan that would be better for all if no other home moved, if there is one."""
        plan = self.response.better(values, self._surroundings(values, offer))
        return plan if self._differ(plan, values) else None

    def _novel(
        self, values: Floats, around: Surroundings, attempt: int, *, is_alone: bool
    ) -> Floats | None:
        """The best answer or, if the utility has that, the best to other prices.

        The utility can combine plans that no home would choose by itself, as when two swap slots.
        """
        explores = is_alone or self._rng.random() < _SHARED_EXPLORING
        steps: tuple[int, ...] = (0, 1, 3, 10)
        steps = steps[attempt > 0 : (3 + (attempt > 0)) if explores else 1]
        if self._is_slow and steps:
            steps = (steps[0] if self._rng.random() < 0.6 else steps[-1],)
        elif is_alone and attempt > 0:
            steps += (_AT_RANDOM,)
        for boldness in steps:
            if boldness:
                shaken = self._shaken(around, boldness)
                for_rest = around if self._rng.random() < _HEEDING else shaken
                plan = self.response.other(values, shaken, for_rest)
            else:
                plan = self.response.better(values, around)
            is_new = not is_alone or self._key(plan) not in self._proposed
            if is_new and self._differ(plan, values):
                self._proposed.add(self._key(plan))
                return plan
        return None

    def _shaken(self, around: Surroundings, boldness: float) -> Surroundings:
        rng, slots = self._rng, len(around.load_kw)
        congestion_per_kwh = rng.uniform(0, 1.2) * (self.dual_per_kwh - around.price_per_kwh)
        noise_per_kwh = (
            boldness * rng.uniform(0, _NOISE) * self._spread_per_kwh * rng.normal(size=slots)
        )
        heed = 10 ** rng.uniform(-3, 0) * rng.lognormal(0, 1, slots)
        return replace(
            around,
            price_per_kwh=around.price_per_kwh + congestion_per_kwh + noise_per_kwh,
            slope=around.slope * rng.uniform(0.2, 1.2),
            overload_per_kwh=heed * self._spread_per_kwh * np.sqrt(self._overload_factor),
        )

    def _surroundings(self, values: Floats, offer: Offer) -> Surroundings:
        """An overload gets dearer in each round that it lasts, until someone moves out of it."""
        load_kw = in_milliwatts(self._planner.load_kw(values))
        up_kw, down_kw = (
            offer.profiles.get(name, np.full(len(load_kw), np.inf))
            for name in (signals.ROOM_UP_KW, signals.ROOM_DOWN_KW)
        )
        factor = self._overload_factor * np.where(np.minimum(up_kw, down_kw) < -1e-6, 2, 0.9)
        self._overload_factor = np.clip(factor, 1, _MOST_OVERLOAD_FACTOR)
        slope = offer.profiles.get(signals.SLOPE, offer.numbers.get(signals.SLOPE, 0))
        return Surroundings(
            load_kw,
            offer.price_per_kwh,
            np.abs(slope) * np.ones(len(load_kw)),
            load_kw - down_kw,
            load_kw + up_kw,
            np.minimum(
                _OVERLOAD_PRICE * self._spread_per_kwh * self._overload_factor,
                np.abs(offer.profiles.get(signals.TOLERANCE_PER_KWH, np.inf)),
            ),
        )

    @property
    def _spread_per_kwh(self) -> float:
        return float(self.dual_per_kwh.std() + 0.1 * np.abs(self.dual_per_kwh).mean()) or 1.0

    def _differ(self, first: Floats, second: Floats) -> bool:
        return bool(np.abs(self._planner.load_kw(first - second)).max() > _LEAST_CHANGE_KW)

    def _key(self, values: Floats) -> bytes:
        return in_milliwatts(self._planner.load_kw(values)).tobytes()
