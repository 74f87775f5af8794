"""The home's half of mixing: it keeps the plans that it sent, and mixes them as it is told."""

from itertools import count, takewhile

import numpy as np

from home_node.responses.base import Offer
from protocol import signals
from protocol.common.arrays import Floats

_MOST_ROUNDS = 32


class PlanMemory:
    """The last mixture, and then the plans of the last rounds, the newest first."""

    def __init__(self) -> None:
        self._plans: list[Floats] = []
        self._mixed: Floats | None = None

    def keep(self, plans: tuple[Floats, ...], offer: Offer) -> None:
        """Add this round's plans, and forget those that the utility will not ask for."""
        rounds = int(min(max(offer.numbers.get(signals.KEEP_PLANS, 1), 1), _MOST_ROUNDS))
        self._plans = [*plans, *self._plans][: rounds * len(plans)]

    def mixture(self, offer: Offer, cohort: int) -> Floats | None:
        """The mixture that the offer asks of this cohort, if it asks for one."""
        last, self._mixed = self._mixed, None
        size = int(offer.numbers.get(signals.MIX, 0))
        place = offer.numbers.get(f"{signals.PLACE}{cohort}")
        names = takewhile(offer.profiles.__contains__, (f"{signals.WEIGHTS}{n}" for n in count()))
        rows = [offer.profiles[name] for name in names]
        if place is None or not (rows and self._plans):
            return None
        plans = [self._plans[0] if last is None else last, *self._plans]
        weights = np.maximum(np.concatenate(rows)[int(place) * size :][:size][: len(plans)], 0)
        if weights.sum() > 0:
            self._mixed = np.average(plans[: len(weights)], axis=0, weights=weights)
        return self._mixed
