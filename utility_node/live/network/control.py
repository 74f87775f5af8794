"""The utility's live control of a network: its margin, the homes' envelopes, and caps.

The rules:
- A home that takes no part in a negotiation keeps its last envelope. The plan has it at the end
  of that envelope to which its last plan leaned, and the others' envelopes allow for all of it.
- A home that has never had one counts as a small fixed load.
- The network's state is calculated from the homes' reports, and no voltage is measured. A home
  that sends none, or is behind an aggregator, is counted by its plan and is not capped.
"""

import logging
import zlib
from collections.abc import Container, Mapping
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from protocol.common.arrays import Floats
from protocol.horizon import Horizon
from protocol.messages import Report, Shares
from protocol.uplink import LivePower
from utility_node.live.accounts import BRIEFEST_SPELL_S, LONGEST_STEP_S, LiveStore
from utility_node.live.network.commitments import envelopes_for, for_every_day
from utility_node.live.network.margin import NetworkErrors, errors_of
from utility_node.live.network.shedding import NetworkShedder
from utility_node.live.shares import CHARGING_HOME_KW, PEAK_KEPT, MemberPlan, MemberPlans
from utility_node.live.shedding import Allotment
from utility_node.network.feeder import FeederNetwork
from utility_node.network.linear import Linearisation, linearise
from utility_node.network.transfer import transfer_of

_log = logging.getLogger("gridparley.control")
_UNKNOWN_HOME_KW = 1.0
_STALE_PU, _STALE_LOADING = 0.008, 0.15  # after such a change the tangents are taken anew


class NetworkState(NamedTuple):
    """The calculated extremes of a network at one instant. A loading of 1 is the rating."""

    lowest_pu: float
    highest_pu: float
    loading: float
    beyond: str | None  # the voltage or current that is furthest beyond its limit, if any is


class NetworkControl:
    """Give it to the utility's `LiveControl`. A network that is not enforced is only watched."""

    def __init__(self, network: FeederNetwork, errors: NetworkErrors, store: LiveStore) -> None:
        self.network, self.errors, self._store = network, errors, store
        self.plans = MemberPlans()  # by home, with the envelope alone as its shares
        self.planned_for: int | None = None  # the fingerprint of the network that those were for
        self.fingerprint = _fingerprint(network)
        self.state: NetworkState | None = None
        self.outside_since: datetime | None = None
        self._shedder = NetworkShedder(network.home_ids)
        self._linear: Linearisation | None = None
        self._is_told = False
        self._slot_s, self._slot_start_s = 900, 0
        self._latest: tuple[float, Floats] | None = None  # when, and the planned and wanted loads
        self._sum_kws, self._sum_s = np.zeros((2, len(network.home_ids))), 0.0

    def for_negotiation(self, horizon: Horizon) -> tuple[FeederNetwork, dict[str, Floats]]:
        """The network with its margins, and the load to assume of each home if it is absent."""
        absent_kw = {}
        for name, (import_kw, export_kw) in self._held_kw(horizon, ()).items():
            plan = self.plans.by_member.get(name)
            leaning_kw = horizon.recalled(np.array(plan.load_kw), plan.horizon) if plan else 0.0
            absent_kw[name] = np.where(leaning_kw < 0, -export_kw, import_kw)
        return self.errors.with_margins(self.network, horizon), absent_kw

    def take_plans(self, horizon: Horizon, reports: Mapping[str, Report]) -> dict[str, Shares]:
        """The envelopes of the homes with these committed plans. Both are stored."""
        network, peaks_kw = self.network, np.zeros((2, len(self.network.home_ids)))
        for row, name in enumerate(network.home_ids):
            if plan := self.plans.by_member.get(name):
                peaks_kw[:, row] = PEAK_KEPT * np.array([plan.import_peak_kw, plan.export_peak_kw])
            if report := reports.get(name):
                own_kw = max(report.load_kw), -min(report.load_kw)
                peaks_kw[:, row] = np.maximum(peaks_kw[:, row], own_kw)
        envelopes = envelopes_for(network, reports, peaks_kw, self._held_kw(horizon, reports))
        for name, peak_kw in zip(network.home_ids, peaks_kw.T.tolist(), strict=True):
            if report := reports.get(name):
                self.plans.by_member[name] = MemberPlan(
                    report.negotiation, horizon, report.load_kw, envelopes.get(name), *peak_kw
                )
        self._store.keep_home_plans(self.plans.by_member, self.fingerprint)
        self.planned_for = self.fingerprint
        self._shedder.note_new_plan()
        self._slot_s = 60 * horizon.slot_minutes
        return envelopes

    def envelopes(self, negotiation: str) -> dict[str, Shares]:
        """The envelopes that the homes were given in a negotiation."""
        return {
            name: plan.shares
            for name, plan in self.plans.by_member.items()
            if plan.shares and plan.negotiation == negotiation
        }

    def step(
        self,
        powers: Mapping[str, LivePower],
        caps: tuple[Allotment, Allotment],
        deaf: Container[str],
        at: datetime,
        at_s: float | None,
    ) -> tuple[Allotment, Allotment]:
        """Take in the homes' live powers, and tighten the `caps` on import and on export.

        `deaf` names the homes that ignore their caps. `at_s` is a steady count of clock seconds,
        or None if nothing may be shed.
        """
        names, plans_kw = self.network.home_ids, self.plans.kw_at(at)
        if not any(name in powers for name in names):
            self.state = self.outside_since = self._latest = None
            return caps
        planned_kw = [plans_kw.get(name, _UNKNOWN_HOME_KW) for name in names]
        own = [
            powers.get(name) or LivePower(kw, kw, kw, kw, kw)
            for name, kw in zip(names, planned_kw, strict=True)
        ]
        load_kw, wanted_kw = np.array([each[:2] for each in own]).T
        self._learn(at.timestamp(), np.array([planned_kw, wanted_kw]))
        linear = self._linear = self._tangents(load_kw[:, None])
        self._watch(linear, load_kw, at)
        if at_s is None or not self.network.enforce:
            return caps
        return self._shedder.allot(linear, own, caps, deaf, at_s)

    def _tangents(self, load_kw: Floats) -> Linearisation:
        if (last := self._linear) is not None:
            moved = np.abs(last.at(load_kw) - last.value)[0]
            if (moved < np.where(last.is_voltage, _STALE_PU, _STALE_LOADING)).all():
                return last
        return linearise(self.network, load_kw)

    def _held_kw(self, horizon: Horizon, present: Container[str]) -> dict[str, Floats]:
        """The import (row 0) and export (row 1) that each home not `present` may take."""
        held_kw, unknown = {}, []
        for name in self.network.home_ids:
            if name in present:
                continue
            if (plan := self.plans.by_member.get(name)) and plan.shares:
                shares = for_every_day(plan.shares, plan.horizon)
                held_kw[name] = np.array(shares.over(plan.horizon, horizon))
            else:
                unknown.append(name)
        each_kw = max(_UNKNOWN_HOME_KW, CHARGING_HOME_KW / max(len(unknown), 1))
        return held_kw | dict.fromkeys(unknown, np.outer([each_kw, 0], np.ones(horizon.slots)))

    def _learn(self, at_s: float, loads_kw: Floats) -> None:
        """Average the planned and the wanted loads over each slot, and note their error."""
        if self._latest and 0 < (seconds := at_s - self._latest[0]) <= LONGEST_STEP_S:
            self._sum_kws += seconds * self._latest[1]
            self._sum_s += seconds
        self._latest = (at_s, loads_kw) if self.plans.by_member else None
        if (start_s := int(at_s // self._slot_s * self._slot_s)) == self._slot_start_s:
            return
        if (
            self._sum_s >= self._slot_s / 2
            and self._slot_start_s not in self.errors.loading.by_start_s
        ):
            planned_kw, wanted_kw = self._sum_kws[:, :, None] / self._sum_s
            errors = errors_of(self.network, planned_kw, wanted_kw)[0].tolist()
            self.errors.add(datetime.fromtimestamp(self._slot_start_s, UTC), *errors)
            self._store.keep_network_errors(self._slot_start_s, *errors)
        self._slot_start_s, self._sum_s = start_s, 0.0
        self._sum_kws[:] = 0

    def _watch(self, linear: Linearisation, load_kw: Floats, at: datetime) -> None:
        values = linear.at(load_kw[:, None])[0]
        middle, half = (linear.highest + linear.lowest) / 2, (linear.highest - linear.lowest) / 2
        used = np.abs(values - middle) / half
        beyond = linear.names[int(used.argmax())] if used.max() > 1 else None
        voltages_pu, loadings = values[linear.is_voltage], np.abs(values[~linear.is_voltage])
        self.state = NetworkState(
            float(voltages_pu.min()),
            float(voltages_pu.max()),
            float(loadings.max(initial=0)),
            beyond,
        )
        self.outside_since = (self.outside_since or at) if beyond else None
        is_lasting = (at - (self.outside_since or at)).total_seconds() >= BRIEFEST_SPELL_S
        if is_lasting and not self._is_told:
            _log.warning("the network has been beyond a limit for two minutes, at %s", beyond)
        elif self._is_told and not is_lasting:
            _log.info("the network is within its limits again")
        self._is_told = is_lasting


def _fingerprint(network: FeederNetwork) -> int:
    """A number that changes with the network's cables, limits, fixed loads or homes."""
    transfer = transfer_of(network)
    arrays = (transfer.open_rows, transfer.rows_per_a, transfer.fixed_va)
    terms = repr((network.points, network.voltage_band, network.enforce)).encode()
    return zlib.crc32(terms + b"".join((each.round(6) + 0).tobytes() for each in arrays))
