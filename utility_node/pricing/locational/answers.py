"""One round's answers as arrays by home."""

from dataclasses import dataclass

import numpy as np

from protocol import signals
from protocol.common.arrays import Bools, Floats
from protocol.messages import Report
from utility_node.market.itemised import by_home
from utility_node.market.totals import Totals


@dataclass(frozen=True)
class HomeAnswers:
    """Each home's latest plan. Loads are by home and slot, in the order of `reports`.

    `load_kw` can be carried out. `relaxed_kw`, at `relaxed_cost`, is what is being negotiated.
    """

    reports: dict[str, Report]
    load_kw: Floats
    own_cost: Floats
    relaxed_kw: Floats
    relaxed_cost: Floats
    is_fresh: Bools

    def profiles(self, name: str) -> Floats:
        """Each home's profile of this name, or zeros."""
        none = [0.0] * self.load_kw.shape[1]
        return np.array([report.profiles.get(name, none) for report in self.reports.values()])

    @classmethod
    def of(cls, totals: Totals) -> "HomeAnswers":
        """The answers behind these totals."""
        reports = by_home(totals.reports)
        each, none = reports.values(), [0.0] * len(totals.load_kw)
        load_kw = np.array([report.load_kw for report in each])
        own_cost = np.array([report.own_cost for report in each])
        return cls(
            reports,
            load_kw,
            own_cost,
            load_kw + [report.profiles.get(signals.RELAXED_KW, none) for report in each],
            own_cost + [report.numbers.get(signals.RELAXED_COST, 0) for report in each],
            np.array([report.round == totals.round for report in each]),
        )
