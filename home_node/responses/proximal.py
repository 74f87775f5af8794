"""The home's half of proximal exchange: the cheapest plan near the last one."""

import numpy as np

from home_node.home import Home
from home_node.optimisation.solvers.linear import SolverError
from home_node.planning.consolidation import Consolidator, Settled, other_starts
from home_node.planning.schedule import schedule_of
from home_node.responses.base import Answer, Offer, Response
from protocol import signals
from protocol.common.arrays import Floats
from protocol.horizon import Horizon

_MOVES_TRIED = 2


class ProximalResponse(Response):
    """At first it negotiates a relaxed plan, and offers a random real one beside it.

    Once the utility says `settled` it keeps its on/off choices, but now and then looks for
    better ones.
    """

    def __init__(self, home: Home, horizon: Horizon, seed: tuple[int, ...]) -> None:
        super().__init__(home, horizon, seed)
        self._swing_kw = round(float(self.planner.program.swing_kw.max()), 6)
        self._anchor_kw = self._recalled_kw = np.zeros(horizon.slots)
        self._real: Settled | None = None
        self._has_choices = False

    def recall(self, load_kw: Floats) -> None:
        """Keep the last committed load, from which a warm start sets out."""
        self._recalled_kw = load_kw

    def respond(self, offer: Offer) -> Answer:
        """Take the proximal step, and report how far it moved."""
        planner, program = self.planner, self.planner.program
        if offer.numbers.get(signals.WARM):
            self._anchor_kw = self._recalled_kw
        if self._swing_kw == 0:
            return Answer(
                self.schedule(planner.cheapest(offer.price_per_kwh).values, offer.price_per_kwh)
            )
        stiffness = max(
            offer.numbers.get(signals.PULL, 0) / self._swing_kw,
            offer.numbers.get(signals.FLOOR, 0),
            1e-9 * float(np.abs(offer.price_per_kwh).max()),
            1e-30,
        )
        consolidator = Consolidator(
            planner, self.rng, offer.price_per_kwh, np.full(program.slots, stiffness)
        )
        if offer.numbers.get(signals.SETTLED) and self._real is not None:
            negotiated = real = self._settled_plan(consolidator, self._real, offer)
        else:
            negotiated = self._relaxed_plan(consolidator)
            real = self._real_plan(consolidator, negotiated, offer)
        moved_kw = planner.load_kw(negotiated) - self._anchor_kw
        self._anchor_kw = planner.load_kw(negotiated)
        movement = program.slot_hours * stiffness * float(moved_kw @ moved_kw)
        numbers = {signals.SWING_KW: self._swing_kw, signals.MOVEMENT: movement}
        if self._has_choices:
            numbers[signals.CHOOSERS] = 1
        rounding_kw = planner.load_kw(negotiated) - planner.load_kw(real)
        if np.abs(rounding_kw).max() < 1e-4:
            return Answer(schedule_of(program, real), numbers)
        numbers[signals.RELAXED_COST] = program.own_cost(negotiated) - program.own_cost(real)
        return Answer(schedule_of(program, real), numbers, {signals.RELAXED_KW: rounding_kw})

    def _relaxed_plan(self, consolidator: Consolidator) -> Floats:
        planner = self.planner
        question = (consolidator.price_per_kwh, self._anchor_kw, consolidator.stiffness)
        values = planner.cheapest_near(*question)
        if values is not None and planner.tighten_for(values):
            values = planner.cheapest_near(*question)
        if values is None:
            raise SolverError("no proximal step was found")
        return values

    def _real_plan(self, consolidator: Consolidator, relaxed: Floats, offer: Offer) -> Floats:
        switching = self.planner.program.switching
        if not switching.broken_by(relaxed):
            self._real = None
            if switching.has_steps:
                self._real, self._has_choices = consolidator.settle(relaxed), True
            return relaxed if self._real is None else self._real.values
        options = [consolidator.settle(relaxed)]
        if switching.overlaps(relaxed):
            options.append(consolidator.settle(relaxed, alternate=True))
        self._real = min(options, key=lambda option: self._score(option.values, offer))
        self._has_choices = True
        return self._real.values

    def _settled_plan(self, consolidator: Consolidator, last: Settled, offer: Offer) -> Floats:
        options = [consolidator.refine(last.box, self.planner.load_kw(last.values)) or last]
        if self.rng.random() < offer.numbers.get(signals.CHOOSE_SHARE, 0) or offer.is_thorough:
            options += filter(None, self._other_choices(consolidator, last, offer))
        self._real = min(options, key=lambda option: self._score(option.values, offer))
        return self._real.values

    def _other_choices(
        self, consolidator: Consolidator, last: Settled, offer: Offer
    ) -> list[Settled | None]:
        planner, switching = self.planner, self.planner.program.switching
        found: list[Settled | None] = []
        if offer.is_thorough and (planner.is_tightened or switching.off_or_at_least):
            found.append(
                consolidator.adopt(planner.cheapest(offer.price_per_kwh, switched=True).values)
            )
        if offer.is_thorough and self.rng.random() >= offer.numbers.get(signals.CHOOSE_SHARE, 0):
            return found
        if switching.one_of:
            index = int(self.rng.integers(len(switching.one_of)))
            group, moves = (
                switching.one_of[index],
                other_starts(planner.program, last.values, index),
            )
            moves.sort(key=lambda move: (not planner.keeps_limits(move), self._score(move, offer)))
            for move in moves[:_MOVES_TRIED]:
                box = last.box.copy()
                box.lower[group] = box.upper[group] = move[group]
                found.append(consolidator.refine(box, planner.load_kw(move)))
        found.append(consolidator.settle(self._relaxed_plan(consolidator), alternate=True))
        return found

    def _score(self, values: Floats, offer: Offer) -> float:
        """What the whole neighbourhood would pay if this home alone made the change."""
        change_kw = self.planner.load_kw(values) - self._anchor_kw
        strain = offer.numbers.get(signals.SLOPE, 0) * float(change_kw @ change_kw)
        for name, sign in ((signals.ROOM_UP_KW, 1), (signals.ROOM_DOWN_KW, -1)):
            if name in offer.profiles:
                over_kw = np.maximum(sign * change_kw - offer.profiles[name], 0)
                strain += offer.numbers.get(signals.OVERLOAD_SLOPE, 0) * float(over_kw @ over_kw)
        bill = self.planner.bill(values, offer.price_per_kwh)
        return bill + self.planner.program.slot_hours * strain / 2
