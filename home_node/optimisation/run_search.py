"""Find good runs for an on/off device without an integer solve.

`round_runs` follows a relaxed plan by error diffusion, and backtracks where that would break a
rule. `cheapest_runs` is a dynamic programme over the time since the last switching and the level
of the store. Neither proves anything, and either may find nothing where a plan exists.
`least_run_cost` is a second dynamic programme, which rounds in the device's favour, and so proves
a lower bound.
"""

from dataclasses import dataclass

import numpy as np

from home_node.optimisation.power_range import PowerRange
from home_node.optimisation.program import TOLERANCE, Box, Program
from home_node.optimisation.runs import Runs, Store
from protocol.common.arrays import Bools, Floats

_SLACK = TOLERANCE / 10
_STEPS_PER_SLOT = 60  # of the backtracking search, before it gives up
_LEVELS_PER_SLOT = 8  # that the searches tell apart within what one slot adds
_MOST_LEVELS = 128
_BOUND_CELLS = 8000  # into which the bound divides the widest range of levels
_NO_SHARE = 1e-3  # of a slot
_LONG_AGO = 10**6  # slots


def round_runs(program: Program, relaxed: Floats, box: Box, phase: float) -> Floats | None:
    """A plan near a relaxed one whose runs are real, and which `box` is narrowed to hold.

    `phase`, from 0 to 1, says how far a device falls behind before it starts. Over random phases
    the runs add up to about the relaxed power. The other devices are left as they were.
    """
    values, power = relaxed.copy(), program.power
    for rule in program.switching.runs:
        own = np.isin(power.columns, rule.variables)
        is_open = not rule.is_held(box)
        may_run, fits = np.ones((2, len(rule.variables)), dtype=np.bool_)
        if is_open and np.isfinite(limit_kw := box.upper[: program.slots]).any():
            reach = PowerRange.of(power, program.fixed_kw, np.array([box.lower, box.upper]))
            slots, place = power.rows[own], np.searchsorted(rule.variables, power.columns[own])
            room_kw = limit_kw[slots] - rule.least * power.values[own] + _SLACK
            others = np.where(np.isin(np.arange(len(values)), rule.variables), 0.0, values)
            may_run[place] = reach.least_kw(~own)[slots] <= room_kw
            fits[place] = (program.fixed_kw + power.times(others))[slots] <= room_kw
        found = follow(rule, box, values[rule.variables], phase, may_run, fits)
        if found is None:
            return None
        values[rule.variables] = found
        rule.hold(rule.is_on(values), box)
        if store := rule.store:
            values[store.levels] = _levels(store, found)[-len(store.levels) :]
    return program.completed(values)


def follow(
    rule: Runs,
    box: Box,
    wanted: Floats,
    phase: float = 0.0,
    may_run: Bools | bool = True,
    fits: Bools | bool = True,
) -> Floats | None:
    """Values of the rule's variables that keep the rule and stay near the `wanted` ones.

    The device is never on where `may_run` is false, and avoids the slots where `fits` is.
    """
    course = _Course.of(rule, box, may_run)
    is_on = _Follower(course, wanted, phase, fits).search()
    return None if is_on is None else course.powers(is_on, wanted)


def cheapest_runs(rule: Runs, cost: Floats, box: Box) -> Floats | None:
    """Values of the rule's variables that keep the rule at nearly the least `cost` @ values.

    `cost` has an entry for each of the rule's variables, or for every variable of the home.
    """
    cost = cost if len(cost) == len(rule.variables) else cost[rule.variables]
    course = _Course.of(rule, box, True)
    store, on_states = course.store, rule.min_on
    rested = on_states + rule.min_off - 1  # a state counts slots on, and then slots off
    added = store.gain * course.upper
    worth = float(np.median(cost[added != 0] / store.gain[added != 0])) if added.any() else 0.0
    states = np.arange(rested + 1)
    after_on = np.where(states < on_states, np.minimum(states + 1, on_states - 1), 0)
    after_off = np.minimum(states + 1, rested)
    is_on, can_stop = states < on_states, states >= on_states - 1
    on_or_rested, nobody = is_on | (states == rested), states[:0]
    level, paid = np.array([store.start]), np.zeros(1)
    state = np.array([on_states - 1 if rule.was_on else rested])
    history = []
    # The arrays are short, so the time goes by the number of NumPy's calls, and its plainest serve.
    for slot in range(len(cost)):
        may_start = rule.may_run_on or slot + rule.min_on <= len(cost)
        idle, power = store.kept * level + store.drift[slot], course.upper[slot]
        goes_on = (on_or_rested if may_start else is_on)[state]
        least = max(rule.last_least, course.lower[slot]) - _SLACK
        if store.fills and added[slot]:
            power = np.minimum(power, (course.full - idle) / store.gain[slot])
            power = power[on := (goes_on & (power >= least)).nonzero()[0]]
        else:
            on = goes_on.nonzero()[0] if power >= least else nobody
        off = can_stop[state].nonzero()[0] if course.lower[slot] <= 0 else nobody
        source, drawn = np.concatenate((on, off)), np.zeros(len(on) + len(off))
        drawn[: len(on)] = power
        level, paid = idle[source] + store.gain[slot] * drawn, paid[source] + cost[slot] * drawn
        state = np.concatenate((after_on[state[on]], after_off[state[off]]))
        inside = ((level >= course.lowest[slot]) & (level <= course.highest[slot])).nonzero()[0]
        if not len(inside):
            return None
        # Of the plans in one state at about one level, only the best goes on.
        heights = level[inside]
        heights -= heights[heights.argmin()]
        step = max(course.resolution, heights[heights.argmax()] / _MOST_LEVELS)
        cells = np.rint(heights / step).astype(np.int64) * len(states) + state[inside]
        order = np.lexsort((paid[inside] - worth * heights, cells))
        cells, is_first = cells[order], np.empty(len(order), dtype=np.bool_)
        is_first[0], is_first[1:] = True, cells[1:] != cells[:-1]
        kept = inside[order[is_first]]
        level, paid, state = level[kept], paid[kept], state[kept]
        history.append((source[kept], drawn[kept]))
    values, best = np.zeros(len(cost)), int(paid.argmin())
    for slot in reversed(range(len(cost))):
        values[slot], best = history[slot][1][best], history[slot][0][best]
    return values


def least_run_cost(rule: Runs, cost: Floats, box: Box) -> float:
    """A lower bound on `cost` @ values of the rule's variables, in every real plan in the box.

    It holds for any costs, so `cost @ values >= bound` is a valid cut. It is minus infinity where
    the relaxed problem is as good: for a store that fills, and for a device that modulates.

    With the leak divided out, the level is the sum of what the slots that are on have added. Each
    addition is rounded up to a grid, and the upper bounds give way by as much as that can be.
    """
    cost = cost if len(cost) == len(rule.variables) else cost[rule.variables]
    course, count = _Course.of(rule, box, True), len(rule.variables)
    store = course.store
    shrunk = store.kept ** np.arange(1.0, count + 1)
    is_binary = (course.upper <= rule.least + _SLACK).all() and rule.last_least == rule.least
    if store.fills or not is_binary or shrunk[-1] < _NO_SHARE or len(set(store.gain > 0)) > 1:
        return -np.inf
    idle, added = _levels(store, np.zeros(count)), np.abs(store.gain) * course.upper / shrunk
    ends = np.sign(store.gain[0]) * (np.array([course.lowest, course.highest]) - idle) / shrunk
    lowest, highest = np.maximum(ends.min(axis=0), 0), np.minimum(ends.max(axis=0), added.cumsum())
    cell = max(float((highest - lowest).max()), float(added.max())) / _BOUND_CELLS or 1.0
    steps = np.ceil(added / cell)
    firsts = np.floor(lowest / cell).astype(int).tolist()
    lasts = np.ceil(highest / cell + np.cumsum(steps - added / cell)).astype(int).tolist()
    on, rested = rule.min_on - 1, rule.min_on + rule.min_off - 1  # the states that may switch
    best, first = np.full((rested + 1, 1), np.inf), 0
    best[on if rule.was_on else rested] = 0.0
    for slot, step in enumerate(steps.astype(int).tolist()):
        after = np.full((rested + 1, max(lasts[slot] - firsts[slot] + 1, 0)), np.inf)
        if course.upper[slot] > 0:
            source, target = _overlap(best, after, first + step - firsts[slot])
            target[0], target[1 : on + 1] = source[rested], source[:on]
            np.minimum(target[on], source[on], out=target[on])
            target[: on + 1] += cost[slot] * course.upper[slot]
        if course.lower[slot] <= 0:
            source, target = _overlap(best, after, first - firsts[slot])
            target[on + 1 :] = source[on:rested]
            np.minimum(target[rested], source[rested], out=target[rested])
        best, first = after, firsts[slot]
    least = float(best.min(initial=np.inf))
    return least if least < np.inf else -np.inf


def _overlap(source: Floats, target: Floats, shift: int) -> tuple[Floats, Floats]:
    """Views of the columns that meet when the source's are moved `shift` to the right."""
    begin = max(shift, 0)
    end = max(min(source.shape[1] + shift, target.shape[1]), begin)
    return source[:, begin - shift : end - shift], target[:, begin:end]


@dataclass(frozen=True, slots=True)
class _Course:
    """A rule within a box: its bounds, and the levels from which the later ones can be kept."""

    rule: Runs
    store: Store
    lower: Floats
    upper: Floats
    lowest: list[float]
    highest: list[float]
    full: float  # the last level's upper bound
    resolution: float

    @classmethod
    def of(cls, rule: Runs, box: Box, may_run: Bools | bool) -> "_Course":
        count = len(rule.variables)
        lower, upper = box.lower[rule.variables], box.upper[rule.variables]
        upper = upper * (may_run | (lower > 0))
        store = rule.store or Store(rule.variables[:0], 0.0, 1.0, np.ones(count), np.zeros(count))
        unbounded = count - len(store.levels)
        lowest = [-np.inf] * unbounded + (box.lower[store.levels] - _SLACK).tolist()
        highest = [np.inf] * unbounded + (box.upper[store.levels] + _SLACK).tolist()
        full = highest[-1] - _SLACK
        ends = store.drift + store.gain * np.array([lower, upper])
        least, most, kept = ends.min(axis=0).tolist(), ends.max(axis=0).tolist(), store.kept
        for slot in range(count - 1, 0, -1) if kept > TOLERANCE else ():
            lowest[slot - 1] = max(lowest[slot - 1], (lowest[slot] - most[slot]) / kept)
            if not store.fills:
                highest[slot - 1] = min(highest[slot - 1], (highest[slot] - least[slot]) / kept)
        resolution = float(np.abs(store.gain * upper).max()) / _LEVELS_PER_SLOT or 1.0
        return cls(rule, store, lower, upper, lowest, highest, full, resolution)

    def nominal(self, wanted: Floats) -> Floats:
        """The power in each slot if the device is on in it."""
        return np.minimum(np.maximum(wanted, self.rule.least), self.upper)

    def powers(self, is_on: Bools, wanted: Floats) -> Floats:
        """The variables' values for these runs. A store that fills gets just what it may take."""
        power, gain = self.nominal(wanted) * is_on, self.store.gain
        if not self.store.fills:
            return power
        over = float(gain @ power) + self.store.start - self.full
        on = np.flatnonzero(is_on)[::-1].tolist()
        for slots, floor in ((on, self.rule.least), (on[:1], self.rule.last_least)):
            for slot in slots:
                less = min(max(over, 0.0) / gain[slot], max(power[slot] - floor, 0.0))
                power[slot] -= less
                over -= less * gain[slot]
        return power


def _levels(store: Store, power: Floats) -> Floats:
    level, levels = store.start, []
    for added in (store.gain * power + store.drift).tolist():
        levels.append(level := store.kept * level + added)
    return np.array(levels)


# The level, the level had the device run at its least, whether it is on, and for how many slots.
_State = tuple[float, float, bool, int]


class _Follower:
    """A depth-first search that tries first, in each slot, what stays nearer to `wanted`."""

    def __init__(self, course: _Course, wanted: Floats, phase: float, fits: Bools | bool) -> None:
        self._course, self._rule, self._store, self._phase = (
            course,
            course.rule,
            course.store,
            phase,
        )
        nominal, store = course.nominal(wanted), course.store
        shares = wanted / np.maximum(nominal, TOLERANCE)
        self._last_wanted = np.flatnonzero(shares > _NO_SHARE).max(initial=-1)
        # Lists, since a loop reads them several times faster than arrays.
        self._shares: list[float] = shares.tolist()
        self._targets: list[float] = _levels(store, wanted).tolist()
        self._added: list[float] = (store.gain * nominal).tolist()
        self._gain, self._drift = store.gain.tolist(), store.drift.tolist()
        self._is_welcome = (fits & (store.gain * nominal != 0)).tolist()
        self._must_run, self._can_run = (course.lower > 0).tolist(), (course.upper > 0).tolist()

    def search(self) -> Bools | None:
        """The slots in which the device is on, or None if the search runs out of steps."""
        count, start, slot = len(self._shares), self._store.start, 0
        states: list[_State] = [(start, start, self._rule.was_on, _LONG_AGO)] * (count + 1)
        untried: list[list[bool]] = []
        dead_ends: set[tuple[int, int, bool, int]] = set()
        for _ in range(_STEPS_PER_SLOT * count):
            if slot == len(untried):
                first = self._prefers_on(slot, states[slot])
                untried.append([not first, first])
            if not untried[slot]:
                dead_ends.add(self._key(slot, states[slot]))
                untried.pop()
                if (slot := slot - 1) < 0:
                    return None
            elif (state := self._after(slot, states[slot], untried[slot].pop())) is not None:
                states[slot + 1] = state
                if slot + 1 == count:
                    return np.array([on for _, _, on, _ in states[1:]])
                slot += not (dead_ends and self._key(slot + 1, state) in dead_ends)
        return None

    def _prefers_on(self, slot: int, state: _State) -> bool:
        if not self._is_welcome[slot]:
            return False
        store, share = self._store, self._shares[slot]
        idle = store.kept * state[0] + self._drift[slot]
        behind_slots: float = (self._targets[slot] - idle) / self._added[slot]
        if store.fills and state[0] >= self._course.full - _SLACK:
            return False
        if store.fills and slot >= self._last_wanted:
            return behind_slots > _NO_SHARE
        if not _NO_SHARE < share < 1 - _NO_SHARE:
            return share > 0.5 and (behind_slots > 0 or not store.fills)
        # A run that must go on will get ahead, so it starts later.
        patience = 1 if state[2] else 1 + (self._rule.min_on - 1) * (1 - share)
        return behind_slots > self._phase * patience

    def _after(self, slot: int, state: _State, on: bool) -> _State | None:
        """The state after a slot on or off, or None if that breaks a rule."""
        rule, course, (level, floor, was_on, age) = self._rule, self._course, state
        if self._must_run[slot] > on or on > self._can_run[slot]:
            return None
        if on != was_on and age < (rule.min_on if was_on else rule.min_off):
            return None
        if on > was_on and not rule.may_run_on and slot + rule.min_on > len(self._shares):
            return None
        level = self._store.kept * level + self._drift[slot] + on * self._added[slot]
        if on and self._store.fills:
            if floor + self._gain[slot] * rule.last_least > course.full + _SLACK:
                return None
            level, floor = min(level, course.full), floor + self._gain[slot] * rule.least
        if not course.lowest[slot] <= level <= course.highest[slot]:
            return None
        longest = rule.min_on if on else rule.min_off
        return level, floor, on, min(age + 1, longest) if on == was_on else 1

    def _key(self, slot: int, state: _State) -> tuple[int, int, bool, int]:
        return slot, round(state[0] / self._course.resolution), state[2], state[3]
