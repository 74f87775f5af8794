"""The report of a running utility, beside its metrics. It only reads."""

import json
import threading
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from gridparley.report.page import chart_library, page_html
from gridparley.report.utility_side import result_so_far
from gridparley.report.view import View, run_view, waiting_view
from gridparley.result import Result
from gridparley.runtime.hosting import Snapshots
from gridparley.runtime.http_server import Page, Pages
from gridparley.scenario.resolve import Scenario
from gridparley.testbed.summary import scenario_fields
from protocol.horizon import Horizon
from utility_node.market.limits import Limits
from utility_node.market.supply import Supply
from utility_node.records import NegotiationRecord
from utility_node.rounds.negotiation import Negotiation
from utility_node.utility import Phase, Utility

HTML = "text/html; charset=utf-8"


class LiveMeters(Protocol):
    """What a utility in the field adds to the report of its negotiations."""

    def limits(self, horizon: Horizon) -> Limits:
        """The true limits, which a negotiation's own are below by the reserve."""

    def stamp(self) -> str:
        """It changes whenever what is added does."""

    def added_to(self, view: View) -> View:
        """The view with what was metered."""


def live_pages(
    utility: Utility,
    scenario: Scenario | None = None,
    *,
    currency: str = "",
    earlier: NegotiationRecord | None = None,
    cores: Executor | None = None,
    meters: LiveMeters | None = None,
) -> Pages:
    """The live report's pages, by their paths.

    Single homes are shown only if they are a scenario's, as the port asks for no password. After a
    restart, `earlier` is shown until the next negotiation opens. The utility is read on the
    thread `cores`, if it runs on one.
    """
    labels = scenario_fields(scenario) if scenario else {"currency": currency}
    names = {home.id: home.name for home in scenario.homes} if scenario else {}
    live = _Live(utility, labels, names, earlier, meters)
    view: Callable[[], View] = Snapshots(cores, live.view) if cores else live.view
    stamp: Callable[[], str] = Snapshots(cores, live.stamp) if cores else live.stamp
    return {
        "/": lambda: Page(page_html(view(), is_live=True).encode(), HTML),
        "/report.json": lambda: Page(json.dumps(view()).encode(), "application/json"),
        "/report.stamp": lambda: Page(stamp().encode()),
        "/plotly.js": lambda: Page(chart_library(), "text/javascript; charset=utf-8"),
    }


@dataclass
class _Live:
    """Makes each view once, however many watch."""

    utility: Utility
    labels: dict[str, Any]
    names: dict[str, str]  # of the homes that may be shown
    earlier: NegotiationRecord | None
    meters: LiveMeters | None
    _view: View = field(default_factory=dict)
    _turn: threading.Lock = field(default_factory=threading.Lock)

    def stamp(self) -> str:
        """It changes whenever the view does."""
        return self._stamp_of_negotiation() + (f" {self.meters.stamp()}" if self.meters else "")

    def _stamp_of_negotiation(self) -> str:
        utility, negotiation = self.utility, self.utility.negotiation
        if negotiation is None:
            return f"{utility.phase} {utility.group.roster.homes_online}"
        return f"{utility.phase} {negotiation.announcement.negotiation} {len(negotiation.history)}"

    def view(self) -> View:
        with self._turn:
            if self._view.get("stamp") != (stamp := self.stamp()):
                view = self._fresh_view()
                self._view = (self.meters.added_to(view) if self.meters else view) | {
                    "stamp": stamp
                }
            return self._view

    def _fresh_view(self) -> View:
        utility, record = self.utility, self.earlier
        if (negotiation := utility.negotiation) is not None:
            return self._view_of(negotiation)
        if record is not None and record.decision is not None:
            supply = self._true(record.supply, record.announcement.horizon)
            parts = (record.announcement, supply, record.history, record.decision)
            return run_view(self._as_shown(result_so_far(*parts, **self.labels)))
        expected = f" of {utility.homes_expected:,}" if utility.homes_expected else ""
        online = f"{utility.group.roster.homes_online:,}{expected}"
        return waiting_view(f"No negotiation has opened yet. Homes online: {online}.")

    def _view_of(self, negotiation: Negotiation) -> View:
        utility, traffic = self.utility, self.utility.traffic
        announcement, decision = negotiation.announcement, utility.last_decision
        if decision is not None and decision.announcement != announcement:
            decision = None
        result = result_so_far(
            announcement,
            self._true(negotiation.task.supply, announcement.horizon),
            list(negotiation.history),
            decision,
            unacknowledged=utility.group.unacknowledged if utility.phase is Phase.IDLE else [],
            repeated_requests=traffic.repeated,
            rejected={why.value: count for why, count in dict(traffic.rejected).items() if count},
            **self.labels,
        )
        return run_view(self._as_shown(result), is_open=decision is None)

    def _true(self, supply: Supply, horizon: Horizon) -> Supply:
        return replace(supply, limits=self.meters.limits(horizon)) if self.meters else supply

    def _as_shown(self, result: Result) -> Result:
        homes = {
            name: home.model_copy(update={"name": self.names[name]})
            for name, home in result.homes.items()
            if name in self.names
        }
        return result.model_copy(update={"homes": homes})
