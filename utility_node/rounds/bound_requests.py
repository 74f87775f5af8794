"""When to ask the homes for the terms of a proof. Each costs every home a solve."""

import math

import numpy as np

from utility_node.rounds.certificate import Certificate

_MOST_HOMES_FOR_EVERY_BOUND = 200
_BEST_SHRINK = 0.55  # of the gap, in one round
_MOST_ROUNDS_WITHOUT_BOUND = 8
_FIRST_PROBE, _PROBE_EVERY = 8, 4
_FIRST_EXACT_BOUND, _EXACT_BOUND_EVERY = 10, 5


class BoundRequests:
    """Decides in which rounds the homes are asked for a bound, an exact bound or a probe."""

    def __init__(self, certificate: Certificate, homes: int, max_rounds: int) -> None:
        self._certificate = certificate
        self._homes, self._max_rounds = homes, max_rounds
        self._bound_round = 0  # the last that asked for one
        self._next_bound_round = 0
        self._objective = self._progress = math.inf

    def note(self, gap: float | None, gap_target: float) -> None:
        """Take the outcome of the round that has just been added to the certificate."""
        latest = self._certificate.latest
        assert latest is not None
        self._progress, self._objective = abs(latest.objective - self._objective), latest.objective
        if latest.totals.bound is not None:
            self._bound_round = latest.totals.round
            ratio = max((gap or 0) / max(gap_target, 1e-9), 1)
            self._next_bound_round = self._bound_round + round(math.log(ratio, 1 / _BEST_SHRINK))

    def wants_bound(self, round_number: int, gap_target: float) -> bool:
        """Among many homes, it waits until it could end the run."""
        latest = self._certificate.latest
        is_due = round_number - self._bound_round >= _MOST_ROUNDS_WITHOUT_BOUND
        is_last = round_number >= self._max_rounds
        if self._homes <= _MOST_HOMES_FOR_EVERY_BOUND or is_due or is_last:
            return True
        if latest is None or round_number < self._next_bound_round:
            return False
        is_near_limits = latest.overload_kw <= 0.01 * np.abs(latest.totals.load_kw).max()
        return bool(is_near_limits and self._progress <= 2 * gap_target * latest.scale)

    @staticmethod
    def wants_exact_bound(round_number: int) -> bool:
        """Only slow progress is worth an integer solve."""
        return round_number >= _FIRST_EXACT_BOUND and not round_number % _EXACT_BOUND_EVERY

    def wants_probe(self, round_number: int) -> bool:
        """While no plan has kept the limits: now and then, and always once none can."""
        best = self._certificate.best
        if best is None or not best.overloads:
            return False
        is_due = round_number >= _FIRST_PROBE and not round_number % _PROBE_EVERY
        is_proven = self._certificate.least_overload_norm_kw > 0
        return is_due or is_proven or round_number >= self._max_rounds
