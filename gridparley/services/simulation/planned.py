"""A live day's plan as one result: in each slot, what had last been agreed for that slot."""

from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np

from gridparley.formatting import counted
from gridparley.result import DeviceResult, HomeResult, Result
from gridparley.scenario.resolve import Scenario
from gridparley.testbed.days.metering import HomeDay
from gridparley.testbed.days.totals import first_failure
from gridparley.testbed.summary import scenario_fields
from home_node.planning.schedule import CommittedPlan
from protocol.common.arrays import Floats
from protocol.horizon import Horizon
from protocol.messages import NO_LIMIT_KW, Status
from utility_node.rounds.negotiation import NegotiationDecision, StopCause


class PlansInForce:
    """Collects, slot by slot, the plans that the homes held and the price that the utility set.

    Where a home held no agreed plan, what it really did stands in.
    """

    def __init__(self, day: Scenario, device_ids: Mapping[str, Sequence[str]]) -> None:
        self._day, self._device_ids = day, device_ids
        slots = day.horizon.slots
        self._load_kw = {name: np.full(slots, np.nan) for name in device_ids}
        self._power_kw = {
            name: np.full((len(ids), slots), np.nan) for name, ids in device_ids.items()
        }
        self._price_per_kwh = np.full(slots, np.nan)
        self._envelopes_kw: dict[str, Floats] = {}  # by home: import (row 0) and export (row 1)

    def note(
        self,
        slot: int,
        plans: Mapping[str, CommittedPlan | None],
        decision: NegotiationDecision | None,
    ) -> None:
        """Take one slot's values from each home's latest plan, and from the utility's."""
        if decision and (own := self._slot_in(decision.announcement.horizon, slot)) is not None:
            self._price_per_kwh[slot] = decision.price_per_kwh[own]
        horizon = self._day.horizon
        for name, committed in plans.items():
            if committed and committed.shares and committed.shares.is_envelope:
                own_kw = self._envelopes_kw.setdefault(
                    name, np.full((2, horizon.slots), NO_LIMIT_KW)
                )
                own_kw[:, slot] = committed.shares.at(committed.horizon, horizon.slot_start(slot))
            if committed and (own := self._slot_in(committed.horizon, slot)) is not None:
                self._load_kw[name][slot] = committed.plan.load_kw[own]
                by_id = {device.name: device.power_kw[own] for device in committed.plan.devices}
                self._power_kw[name][:, slot] = [by_id.get(x, 0.0) for x in self._device_ids[name]]

    def forecast_error_kw(self, metered: Mapping[str, HomeDay]) -> Floats:
        """By slot, the homes' real base load less the one that they had planned on."""
        error_kw = np.zeros(self._day.horizon.slots)
        for name, day in metered.items():
            real_kw = day.load_kw - sum(device.power_kw for device in day.devices)
            planned_kw = self._load_kw[name] - self._power_kw[name].sum(axis=0)
            error_kw += np.nan_to_num(real_kw - planned_kw)
        return error_kw

    def result(
        self,
        metered: Mapping[str, HomeDay],
        decisions: Sequence[NegotiationDecision],
        **fields: Any,
    ) -> Result:
        """The day's plan. `fields` are the result's counts and whatever else the run knows."""
        day, horizon, supply = self._day, self._day.horizon, self._day.supply
        homes = {name: self._home(name, each) for name, each in metered.items()}
        load_kw = np.sum([home.load_kw for home in homes.values()], axis=0)
        marginal_per_kwh = supply.marginal_per_kwh(load_kw)
        price_per_kwh = _filled(self._price_per_kwh, marginal_per_kwh)
        for name, home in homes.items():
            bill = supply.share_of_cost(home.load_kw, load_kw) + home.own_cost
            homes[name] = home.model_copy(update={"bill": bill})
        gaps = [decision.gap for decision in decisions]
        return Result(
            **_verdict(decisions),
            **scenario_fields(day),
            **fields,
            rounds=sum(decision.rounds for decision in decisions),
            objective=sum(home.bill or 0.0 for home in homes.values()),
            lower_bound=None,  # the negotiations' horizons overlap, so their bounds do not add up
            gap=None if None in gaps else max((gap or 0.0 for gap in gaps), default=None),
            gap_target=max((decision.gap_target for decision in decisions), default=0.0),
            slot_starts=horizon.local_starts(),
            slot_minutes=horizon.slot_minutes,
            timezone=horizon.timezone,
            price_per_kwh=price_per_kwh,
            wholesale_per_kwh=supply.price_per_kwh,
            congestion_per_kwh=price_per_kwh - marginal_per_kwh,
            load_kw=load_kw,
            peak_kw=float(load_kw.max()),
            homes=homes,
            baselines={},
            absent=[name for name, kw in self._load_kw.items() if np.isnan(kw).all()],
            seed=day.seed,
            gridparley_version=version("gridparley"),
        )

    def _home(self, name: str, metered: HomeDay) -> HomeResult:
        day, load_kw = self._day, _filled(self._load_kw[name], metered.load_kw)
        retail_cost = metered.home.retail_cost(load_kw, day.horizon, day.supply.price_per_kwh)
        devices = [
            DeviceResult(kind=real.kind, name=real.name, power_kw=_filled(power_kw, real.power_kw))
            for real, power_kw in zip(metered.devices, self._power_kw[name], strict=True)
        ]
        own_cost = metered.device_cost + retail_cost
        import_kw, export_kw = self._envelopes_kw.get(name, (None, None))
        return HomeResult(
            name=metered.home.name,
            load_kw=load_kw,
            own_cost=own_cost,
            devices=devices,
            import_envelope_kw=import_kw,
            export_envelope_kw=export_kw,
        )

    def _slot_in(self, other: Horizon, slot: int) -> int | None:
        own = round(other.position(self._day.horizon.slot_start(slot)))
        return own if 0 <= own < other.slots else None


def _verdict(decisions: Sequence[NegotiationDecision]) -> dict[str, Any]:
    if not decisions:
        reason = "no negotiation was held"
        return {"status": Status.NO_QUORUM, "stopped_by": StopCause.QUORUM, "reason": reason}
    failed, held = first_failure(decisions), counted(decisions, "negotiation")
    reason = f"in one of {held}, {failed.reason}" if failed else f"each of {held} converged"
    speaker = failed or decisions[0]
    return {"status": speaker.status, "stopped_by": speaker.stopped_by, "reason": reason}


def _filled(values: Floats, stand_in: Floats) -> Floats:
    return np.where(np.isnan(values), stand_in, values)
