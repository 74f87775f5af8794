"""Every limit on the homes' loads x, as rows of the form a·x ≤ b in each slot.

The rows are the tangents of the network's voltages and currents, and then the limits in kW of the
feeder and of each aggregator. Each comes twice: for its upper limit, and negated for its lower.
A row is scaled so that its largest coefficient is about 1. Its excess is then the kW that the
best-placed home would have to shed, and its multiplier is what it adds to that home's price.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from protocol.common.arrays import Floats, Ints
from protocol.messages import Section
from utility_node.market.limits import TOLERANCE_KW, Limits
from utility_node.market.totals import LimitedGroup
from utility_node.network.feeder import FeederNetwork
from utility_node.network.linear import linearise, row_values

_STALE_KW = 0.3  # a tangent is taken again once the loads have moved this far in all
_LEAST_SIZE = 0.01  # of the typical row's: the scale of a row that the homes hardly affect
_MOST_MARGIN = 0.9  # of the distance from the middle to a limit


class LimitRows:
    """The limits on the homes `names`, linearised at their `load_kw`, which is by home and slot.

    The network's other homes take their `absent_kw`, or else nothing. Arrays of rows are by slot
    and row. `limit_kw` is b, and `aim_kw` is b less `margin_kw`. The aims are soft: in each slot,
    the Euclidean norm of the excess over them costs `worth_per_kwh`, and `rise` more for each kW.
    The search sets both, and may reduce a margin.
    """

    def __init__(
        self,
        network: FeederNetwork,
        limits: Limits,
        sections: Sequence[Section],
        names: Sequence[str],
        load_kw: Floats,
        absent_kw: Mapping[str, Floats],
    ) -> None:
        self.names, self._network = list(names), network
        slots, places = load_kw.shape[1], {name: at for at, name in enumerate(network.home_ids)}
        self._placed = np.array([at for at, name in enumerate(names) if name in places], int)
        self._places = np.array([places[name] for name in names if name in places], int)
        self._rest_kw = np.array([absent_kw.get(name, np.zeros(slots)) for name in places])
        groups = [(limits, np.ones(len(names)))] + [
            (LimitedGroup.of(each).limits, 1.0 * np.isin(self.names, each.homes))
            for each in sections
            if each.homes
        ]
        tangents = linearise(network, self._on_network(load_kw))
        is_voltage, sizes = tangents.is_voltage, np.median(np.abs(tangents.slope).max(2), axis=0)
        for kind in (is_voltage, ~is_voltage):
            sizes[kind] = np.maximum(sizes[kind], _LEAST_SIZE * sizes[kind].max(initial=1e-9))
        self._sizes, self._count = sizes, len(sizes)

        self._slope = np.zeros((slots, self._count + len(groups), len(names)))
        self._slope[:, self._count :] = [members for _, members in groups]
        self._offset_kw = np.zeros(self._slope.shape[:2])
        self._about_kw = load_kw.copy()
        self._take(np.arange(slots), tangents.slope, tangents.value, tangents.about_kw)

        def side(of_network: Floats, of_groups: list[Floats]) -> Floats:
            return np.column_stack([np.broadcast_to(of_network, (slots, len(sizes))), *of_groups])

        upper = side(tangents.highest / sizes, [each.highest_kw for each, _ in groups])
        lower = side(tangents.lowest / sizes, [each.lowest_kw for each, _ in groups])
        self.limit_kw = np.hstack([upper, -lower])
        wanted = (np.reshape(each, (-1, 1)) for each in (network.margin_pu, network.margin_loading))
        most = _MOST_MARGIN * (tangents.highest - tangents.lowest) / 2
        margin = np.minimum(np.where(is_voltage, *wanted), most) / sizes
        self.margin_kw = np.tile(side(margin, [np.zeros(slots)] * len(groups)), 2)
        self.wanted_margin_kw = self.margin_kw.copy()
        self.worth_per_kwh = np.zeros(slots)
        self.rise = 0.0
        self.is_network = np.tile(np.arange(upper.shape[1]) < self._count, 2)

    @property
    def aim_kw(self) -> Floats:
        """The limits less the margins, as they now stand."""
        return self.limit_kw - self.margin_kw

    def normals(self, slots: Ints | int, rows: Ints) -> Floats:
        """The coefficients a of these rows in these slots, by row and home."""
        half = self._slope.shape[1]
        return np.asarray(np.where(rows < half, 1, -1)[:, None] * self._slope[slots, rows % half])

    def in_slot(self, slot: int, load_kw: Floats) -> Floats:
        """One slot's rows as the tangents predict them, for `load_kw` by home."""
        values = self._offset_kw[slot] + self._slope[slot] @ load_kw
        return np.concatenate([values, -values])

    def predicted(self, load_kw: Floats) -> Floats:
        """All rows as the tangents predict them."""
        values = self._offset_kw + (self._slope @ load_kw.T[:, :, None])[:, :, 0]
        return np.hstack([values, -values])

    def exact(self, load_kw: Floats) -> Floats:
        """All rows by the AC power flow. Where that has no solution, the tangents stand in."""
        values = self.predicted(load_kw)[:, : self._slope.shape[1]]
        guess = values[:, : self._count]
        solved = np.copysign(row_values(self._network, self._on_network(load_kw)), guess)
        values[:, : self._count] = np.where(np.isfinite(solved), solved / self._sizes, guess)
        return np.hstack([values, -values])

    def excess_norm_kw(self, values: Floats) -> Floats:
        """By slot, the Euclidean norm of the excess of these rows over their aims."""
        return np.asarray(np.linalg.norm(np.maximum(values - self.aim_kw, 0), axis=1))

    def penalty_per_hour(self, values: Floats) -> float:
        """What the excess of these rows over their aims is taken to cost."""
        excess_kw = self.excess_norm_kw(values)
        return float((self.worth_per_kwh + self.rise * excess_kw / 2) @ excess_kw)

    def network_excess_kw(self, values: Floats) -> Floats:
        """By slot, the most by which these rows pass a limit of the network; else zero."""
        excess_kw = (values - self.limit_kw)[:, self.is_network].max(axis=1)
        return np.where(excess_kw > TOLERANCE_KW, excess_kw, 0.0)

    def prices_per_kwh(self, multipliers: Floats) -> Floats:
        """What these multipliers of the rows add to each home's price, by home and slot."""
        net = np.subtract(*np.hsplit(multipliers, 2))
        return np.asarray((net[:, None, :] @ self._slope)[:, 0].T)

    def feeder_per_kwh(self, multipliers: Floats) -> Floats:
        """The part of every home's price that is owed to the feeder's limits in kW."""
        return np.asarray(np.subtract(*np.hsplit(multipliers, 2))[:, self._count])

    def room_kw(self, slack_kw: Floats) -> tuple[Floats, Floats]:
        """How much more and how much less each home alone could take, by home and slot.

        `slack_kw` is how far each row is from its aim.
        """
        rooms_kw = np.full((2, *self._about_kw.shape), np.inf)
        for slot, slack in enumerate(slack_kw):
            normals = np.vstack([self._slope[slot], -self._slope[slot]])
            for room_kw, side in zip(rooms_kw, (normals, -normals), strict=True):
                # A home that hardly affects a broken row is not asked to mend it.
                counts = side > np.where(slack < 0, 0.3, 1e-6)[:, None]
                shares = np.divide(slack[:, None], side, np.full(side.shape, np.inf), where=counts)
                room_kw[:, slot] = shares.min(axis=0)
        return rooms_kw[0], rooms_kw[1]

    def follow(self, load_kw: Floats) -> None:
        """Linearise again in the slots whose loads have moved, unless every limit is far off."""
        moved_kw = np.abs(load_kw - self._about_kw).sum(axis=0)
        slack_kw = (self.aim_kw - self.predicted(load_kw))[:, self.is_network].min(axis=1)
        slots = np.flatnonzero(moved_kw > np.maximum(_STALE_KW, slack_kw))
        if len(slots):
            tangents = linearise(self._network, self._on_network(load_kw)[:, slots])
            self._take(slots, tangents.slope, tangents.value, tangents.about_kw)
            self._about_kw[:, slots] = load_kw[:, slots]

    def _take(self, slots: Ints, slope: Floats, value: Floats, about_kw: Floats) -> None:
        slope = slope[:, :, self._places] / self._sizes[:, None]
        self._slope[np.ix_(slots, np.arange(self._count), self._placed)] = slope
        at_load = (slope @ about_kw[self._places].T[:, :, None])[:, :, 0]
        self._offset_kw[slots, : self._count] = value / self._sizes - at_load

    def _on_network(self, load_kw: Floats) -> Floats:
        loads_kw = self._rest_kw.copy()
        loads_kw[self._places] = load_kw[self._placed]
        return loads_kw
