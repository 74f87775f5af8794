"""The repair stage for a group of homes.

Among many homes, few are asked for a proposal in any round, and the rest keep their plans. So a
home gets its own `Repairer` only when it is first asked, and that is then shown the stage so far.
"""

from dataclasses import dataclass, replace

import numpy as np

from gridparley.testbed.batch.consolidation import HomeDraws
from gridparley.testbed.batch.planner import BatchPlanner
from gridparley.testbed.batch.sums import SignalSums
from home_node.responses.base import Offer
from home_node.responses.repair import Repairer
from protocol import signals
from protocol.common.arrays import Floats, Ints


@dataclass
class _Asked:
    repairer: Repairer
    values: Floats  # its plan, as its own planner holds it


class BatchRepairer:
    """Keeps the plans of the homes in `rows` through the repair stages of one negotiation.

    Its methods change `offered`, the plans of all the group's homes, in place.
    """

    def __init__(self, planner: BatchPlanner, draws: HomeDraws, rows: Ints) -> None:
        self._planner, self._draws, self._rows = planner, draws, rows
        self._asked: dict[int, _Asked] = {}
        self._offers: list[Offer] = []  # of this stage, and asking for nothing
        self.dual_per_kwh = np.zeros(planner.horizon.slots)

    def hold(self, offered: Floats, offer: Offer) -> None:
        """Put the homes on the plans that the offer names."""
        stage = offer.numbers.get(signals.REPAIR)
        if stage is not None and self._offers and self._offers[0].numbers[signals.REPAIR] != stage:
            self._asked, self._offers = {}, []
        for row, asked in self._asked.items():
            self._take(offered, row, asked.repairer.held(asked.values, offer))
        if stage is None:
            self._asked, self._offers = {}, []

    def propose(self, offered: Floats, offer: Offer, sums: SignalSums) -> None:
        """Answer a round of the repair stage."""
        if signals.TURN_SHARE in offer.numbers:
            for row in self._rows.tolist():
                asked = self._ask(offered, row, offer)
                better = asked.repairer.better(asked.values, offer)
                has_turn = self._draws.rng(row).random() < offer.numbers[signals.TURN_SHARE]
                sums.add({signals.MOVERS: float(better is not None)}, {})
                if has_turn and better is not None:
                    self._take(offered, row, better)
        else:
            others = np.setdiff1d(self._rows, list(self._asked))
            tries = offer.numbers.get(signals.TRIES, 0) + self._draws.random(others)
            for row in others[tries >= 1].tolist():
                self._draws.wind_back(row, 1)
                self._ask(offered, row, offer)
            for asked in self._asked.values():
                sums.add(*asked.repairer.proposals(asked.values, offer))
        self._offers.append(replace(offer, numbers={**offer.numbers, signals.TRIES: 0}))

    def choose_again(self, offered: Floats, rows: Ints, offer: Offer) -> Ints:
        """Let these homes look for better choices by chance. Returns those that found one."""
        share, found = offer.numbers.get(signals.CHOOSE_SHARE, 0), []
        for row in rows[self._draws.random(rows) < share].tolist():
            better = self._repairer(row).better(self._planner.to_single(row, offered[row]), offer)
            if better is not None:
                offered[row] = self._planner.from_single(row, better)
                found.append(row)
        return np.array(found, dtype=np.int64)

    def _ask(self, offered: Floats, row: int, offer: Offer) -> _Asked:
        if row not in self._asked:
            asked = _Asked(self._repairer(row), self._planner.to_single(row, offered[row]))
            for earlier in self._offers:
                asked.repairer.held(asked.values, earlier)
                asked.repairer.proposals(asked.values, earlier)
            self._draws.wind_back(row, len(self._offers))
            asked.repairer.held(asked.values, offer)
            self._asked[row] = asked
        return self._asked[row]

    def _repairer(self, row: int) -> Repairer:
        ticket = int(self._draws.tickets(np.array([row]))[0])
        repairer = Repairer(self._planner.single(row), self._draws.rng(row), ticket)
        repairer.dual_per_kwh = self.dual_per_kwh
        return repairer

    def _take(self, offered: Floats, row: int, values: Floats) -> None:
        if values is not self._asked[row].values:
            self._asked[row].values, offered[row] = values, self._planner.from_single(row, values)
