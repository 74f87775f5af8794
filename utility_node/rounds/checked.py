"""A negotiation whose plan must pass the AC power flow, whichever mechanism made it."""

from dataclasses import replace

import numpy as np

from protocol.common.arrays import Floats
from protocol.messages import Aggregate, Overload, Price, Status, listed
from utility_node.network.power_flow import PowerFlow, power_flow
from utility_node.pricing.locational.limit_rows import LimitRows
from utility_node.rounds.locational_certificate import NETWORK
from utility_node.rounds.negotiation import Negotiation, NegotiationDecision, StopCause

_LEAST_EXCESS_KW = 1e-3  # of a slot that fails the check


class CheckedNegotiation(Negotiation):
    """It asks for each home's plan, and calls none converged that breaks the network's limits."""

    _remedy = "only `proximal` has prices for the network's limits"

    def _price(self, round_number: int, rounds_in_use: frozenset[int]) -> Price:
        return super()._price(round_number, rounds_in_use).model_copy(update={"itemise": True})

    def _decide(self, status: Status, cause: StopCause, reason: str) -> NegotiationDecision:
        decision, network = super()._decide(status, cause, reason), self.task.network
        assert network is not None
        if not (reports := decision.home_reports):
            return decision
        sums = [name for name, report in reports.items() if isinstance(report, Aggregate)]
        if sums and not reports.keys() >= set(network.home_ids):
            problem = (
                f"the plan cannot be checked against the network, as the aggregator {sums[0]!r} "
                "does not send each home's plan; update it"
            )
            return _refused(decision, problem)
        none, absent_kw = np.zeros(len(decision.load_kw)), self.task.absent_kw
        load_kw = np.array(
            [
                reports[name].load_kw if name in reports else absent_kw.get(name, none)
                for name in network.home_ids
            ]
        )
        flow = power_flow(network, load_kw)
        if flow.passes:
            return decision
        others = [each for each in decision.overloads if each.group != NETWORK]
        excess_kw = self._excess_kw(flow, load_kw)
        overloads = [*others, Overload(group=NETWORK, excess_kw=listed(excess_kw))]
        problem = self._breaches(flow, int(excess_kw.argmax()))
        decision = replace(decision, overloads=overloads)
        return _refused(decision, f"{problem}; {self._remedy}" if self._remedy else problem)

    def _excess_kw(self, flow: PowerFlow, load_kw: Floats) -> Floats:
        """By slot, what the best-placed home would have to shed."""
        network = flow.network
        rows = LimitRows(network, self.task.supply.limits, (), network.home_ids, load_kw, {})
        excess_kw = np.maximum(rows.network_excess_kw(rows.exact(load_kw)), _LEAST_EXCESS_KW)
        return np.where(flow.safe, 0.0, excess_kw)

    def _breaches(self, flow: PowerFlow, worst_slot: int) -> str:
        worst = next(each for each in flow.violations() if each.slot == worst_slot)
        when = self.task.horizon.local_starts()[worst_slot].strftime("%H:%M")
        unit = "pu" if "voltage" in worst.kind else "A"
        what = f"{worst.where} has {worst.value:.4g} {unit} against {worst.limit:.4g}"
        return (
            f"the plan fails the AC check in {np.count_nonzero(~flow.safe)} of {len(flow.safe)} "
            f"slots (at {when}, {what if flow.solved[worst_slot] else 'the voltage collapses'})"
        )


def _refused(decision: NegotiationDecision, problem: str) -> NegotiationDecision:
    if decision.status is Status.CONVERGED or decision.stopped_by is StopCause.DUALITY_GAP:
        return replace(
            decision, status=Status.ROUND_LIMIT, stopped_by=StopCause.MECHANISM, reason=problem
        )
    return replace(decision, reason=f"{decision.reason}; {problem}")
