"""Dynamic operating envelopes: a range of net power for each home, safe in any combination.

The ranges form a box around the plan. On an unbalanced feeder, load on one phase raises another's
voltage, so the worst corner differs from limit to limit, and a home that draws less can do harm.
With the tangents S at the plan, rooms u above it and d below it move a row up by at most

    max(S, 0) u + max(−S, 0) d,

and down by the same with u and d exchanged. That is A x ≤ slack for x = (u, d), with A ≥ 0. The
slack is shared by proportional fairness, max Σ w log x, whose solution is x = w / Aᵀλ. The
multipliers follow λ ← λ · Ax / slack. Tangents flatter a loaded feeder, so the worst corners are
then solved exactly, and the box shrinks until they pass.
"""

from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from protocol.common.arrays import Bools, Floats
from utility_node.network.feeder import FeederNetwork
from utility_node.network.linear import Linearisation, linearise, row_values
from utility_node.network.transfer import transfer_of

_USED = 0.95  # of each slack; the rest is for corners that are not solved
_USED_TO_REACH_ZERO = 0.8
_LEAST_SLACK = 1e-9
_FAIRNESS_STEPS, _MOST_CORNERS, _MOST_SHRINKS = 25, 12, 6
_ASCENTS = 1
_COVERED = 0.9  # a corner that moves a row by this much of the most stands in for its own
_OVERSHRINK = 0.98
_PLAN_SHARES = (1, 0.98, 0.94, 0.88, 0.8, 0.65, 0.5, 0.25, 0)
_LEAST_WEIGHTS_KW = (1.0, 0.2)  # for import, and for export
_WIDEST_KW = 1000.0
_SLOTS_AT_ONCE = 16


class Envelopes(NamedTuple):
    """The most that each home may draw and feed in, in kW by home and slot.

    A value is negative where others count on the home's export or, for `export_kw`, on its load.
    `is_safe` is false in a slot where no envelopes of the other homes could make up for those
    that are held, or for load that belongs to no home.
    """

    import_kw: Floats
    export_kw: Floats
    is_safe: Bools


def operating_envelopes(
    network: FeederNetwork,
    load_kw: Floats,
    peaks_kw: Floats | None = None,
    held_kw: Mapping[str, Floats] | None = None,
) -> Envelopes:
    """Envelopes that are safe together. They cover the plan if it is safe, and zero if they can.

    Args:
        network: The feeder, with its true limits.
        load_kw: The plan, by home and slot.
        peaks_kw: The import (row 0) and export (row 1) that each home has use for. Room is shared
            in proportion to it. By default it is the plan's peak.
        held_kw: By home, an import (row 0) and export (row 1) envelope that cannot be changed.
    """
    homes, slots = load_kw.shape
    if peaks_kw is None:
        peaks_kw = np.array([load_kw.max(axis=1), -load_kw.min(axis=1)])
    weights = np.maximum(peaks_kw, 0) + np.array(_LEAST_WEIGHTS_KW)[:, None]
    centre_kw, half_kw, is_free = load_kw.copy(), np.zeros_like(load_kw), np.ones(homes, bool)
    for name, (import_kw, export_kw) in (held_kw or {}).items():
        row = network.home_ids.index(name)
        centre_kw[row], half_kw[row] = (import_kw - export_kw) / 2, (import_kw + export_kw) / 2
        is_free[row] = False
    found = Envelopes(centre_kw + half_kw, half_kw - centre_kw, np.zeros(slots, bool))
    for share in _PLAN_SHARES:
        anchors_kw, left = (
            centre_kw * np.where(is_free, share, 1.0)[:, None],
            np.flatnonzero(~found.is_safe),
        )
        left = left[_is_inside(network, anchors_kw[:, left])] if len(left) else left
        for first in range(0, len(left), _SLOTS_AT_ONCE):
            part = left[first : first + _SLOTS_AT_ONCE]
            anchor_kw = anchors_kw[:, part]
            box = _Box(network, anchor_kw, half_kw[:, part])
            rooms_kw, is_safe = box.widest((weights * is_free).ravel())
            done, rooms_kw = part[is_safe], rooms_kw[is_safe].T
            found.import_kw[:, done] = anchor_kw[:, is_safe] + rooms_kw[:homes]
            found.export_kw[:, done] = rooms_kw[homes:] - anchor_kw[:, is_safe]
            found.is_safe[done] = True
    return Envelopes(found.import_kw.round(6) + 0.0, found.export_kw.round(6) + 0.0, found.is_safe)


def _is_inside(network: FeederNetwork, load_kw: Floats) -> Bools:
    """Whether each slot keeps the limits, which costs far less to tell than its tangents do."""
    is_voltage = transfer_of(network).is_voltage
    strain = np.abs(row_values(network, load_kw) - is_voltage)
    return np.asarray((strain <= np.where(is_voltage, network.voltage_band, 1)).all(axis=1))


class _Box:
    """Some slots' rooms around an anchor. A side is a row's upper limit, or then its lower one.

    Rooms are by slot, and then each home's room above the anchor and each home's below it.
    """

    def __init__(self, network: FeederNetwork, anchor_kw: Floats, held_kw: Floats) -> None:
        self._network, self._anchor_kw = network, anchor_kw.T
        self._held_kw = np.tile(held_kw.T, 2)
        self._linear: Linearisation = linearise(network, anchor_kw)
        linear, slope = self._linear, self._linear.slope.astype(np.float32)
        rising, falling = np.maximum(slope, 0), np.maximum(-slope, 0)
        self._per_kw = np.block([[rising, falling], [falling, rising]])
        self._slack = np.hstack([linear.highest - linear.value, linear.value - linear.lowest])

    def widest(self, weights: Floats) -> tuple[Floats, Bools]:
        """The rooms, and in which slots they are safe."""
        left = _USED * self._slack - self._moved(self._held_kw)
        is_possible = np.asarray((left >= 0).all(axis=1))
        if not is_possible.any():
            return self._held_kw, is_possible
        to_zero_kw = np.maximum(np.hstack([-self._anchor_kw, self._anchor_kw]), 0) * (weights > 0)
        to_zero_kw *= np.all(
            self._moved(to_zero_kw) <= _USED_TO_REACH_ZERO * left, axis=1, keepdims=True
        )
        extra_kw = self._fair(weights, np.maximum(left - self._moved(to_zero_kw), _LEAST_SLACK))
        is_safe = np.zeros(len(left), bool)
        for _ in range(_MOST_SHRINKS):
            rooms_kw = self._held_kw + to_zero_kw + extra_kw
            excess = self._worst(rooms_kw) - (1 + _USED) / 2 * self._slack
            is_safe = is_possible & (excess <= 0).all(axis=1)
            if (is_safe == is_possible).all():
                break
            kept = 1 - (excess / np.maximum(self._moved(extra_kw), _LEAST_SLACK)).max(axis=1)
            # Where giving up all the extra room is not enough, the way to zero must yield too.
            is_short = ((kept <= 0) & ~is_safe)[:, None]
            kept = np.where(is_safe, 1.0, _OVERSHRINK * kept)[:, None]
            extra_kw = np.where(is_short, (to_zero_kw + extra_kw) / 2, kept * extra_kw)
            to_zero_kw = to_zero_kw * ~is_short
        return rooms_kw, is_safe

    def _moved(self, rooms_kw: Floats) -> Floats:
        """By slot and side, the most that the tangents move within these rooms."""
        return np.asarray((self._per_kw @ rooms_kw.astype(np.float32)[:, :, None])[:, :, 0], float)

    def _fair(self, weights: Floats, slack: Floats) -> Floats:
        """The proportionally fair rooms that use up the `slack` of the tightest side."""
        rooms_kw = np.tile(weights, (len(slack), 1))
        prices = np.ones_like(slack)
        for _ in range(_FAIRNESS_STEPS):
            prices = prices * self._moved(rooms_kw) / slack
            prices = prices / np.maximum(prices.max(axis=1, keepdims=True), 1e-300) + 1e-9
            per_kw = ((prices / slack).astype(np.float32)[:, None] @ self._per_kw)[:, 0]
            rooms_kw = weights / np.maximum(per_kw, 1e-12)
        used = (self._moved(rooms_kw) / slack).max(axis=1, keepdims=True)
        return np.asarray(np.minimum(rooms_kw / np.maximum(used, 1e-300), _WIDEST_KW))

    def _worst(self, rooms_kw: Floats) -> Floats:
        """By slot and side, the most that the exact rows move within these rooms.

        The corners of the tightest sides are solved. Any other side starts from the most alike
        of those corners, and adds what its tangent gains from there to its own. A current may
        turn far from its direction at the anchor, so the corners by phase are solved too, and
        last the corner that the tangents at the worst of them point to.
        """
        slots, homes = np.arange(len(rooms_kw)), self._anchor_kw.shape[1]
        most, slack = self._moved(rooms_kw), np.maximum(self._slack, 1e-12)
        nearest, bend = np.full_like(most, -np.inf), np.zeros_like(most)
        corners_kw, moves = [], []

        def solve(is_up: Bools) -> None:
            corner_kw = self._anchor_kw + np.where(is_up, rooms_kw[:, :homes], -rooms_kw[:, homes:])
            tangent, value = self._linear.at(corner_kw.T), self._linear.value
            exact = np.copysign(row_values(self._network, corner_kw.T), tangent)
            foreseen, moved = (np.hstack([x - value, value - x]) for x in (tangent, exact))
            moved = np.where(np.isfinite(moved), moved, slack + most)  # a collapse
            bend[:] = np.where(foreseen > nearest, moved - foreseen, bend)
            nearest[:] = np.maximum(nearest, foreseen)
            corners_kw.append(corner_kw)
            moves.append(moved)

        for is_up in _corners_by_phase(self._network):
            solve(is_up)
        for _ in range(_MOST_CORNERS):
            tightness = np.where(nearest < _COVERED * most, most, 0) / slack
            if tightness.max() < 0.5:
                break
            solve(self._per_kw[slots, tightness.argmax(axis=1), :homes] > 0)
        for _ in range(_ASCENTS):
            used = np.array(moves) / slack
            worst = used.max(axis=2).argmax(axis=0)
            rows = used[worst, slots].argmax(axis=1) % len(self._linear.lowest)
            there = linearise(self._network, np.array(corners_kw)[worst, slots].T)
            outward = there.value[slots, rows] - there.is_voltage[rows]
            solve(there.slope[slots, rows] * outward[:, None] > 0)
        return np.asarray(np.max([most + np.maximum(bend, 0), *moves], axis=0))


def _corners_by_phase(network: FeederNetwork) -> Bools:
    """By corner, the homes that are at their import. Those on the same phases go together."""
    kinds, of_homes = np.unique([point.phases for point in network.points], return_inverse=True)
    return np.array(list(product((False, True), repeat=len(kinds))))[:, of_homes]
