"""The report of a running utility, beside its metrics. It only reads."""

import json
import threading
from typing import Any

from gridparley.report.page import chart_library, page_html
from gridparley.report.utility_side import result_so_far, scenario_fields
from gridparley.report.view import View, run_view, waiting_view
from gridparley.scenario.resolve import Scenario
from gridparley.services.web import Page, Pages
from utility_node.utility import Phase, Utility


def live_pages(utility: Utility, scenario: Scenario | None = None) -> Pages:
    """Single homes are shown only if they are a scenario's: the port asks for no password."""
    live = _Live(utility, scenario)
    return {
        "/": lambda: Page(
            page_html(live.view(), is_live=True).encode(), "text/html; charset=utf-8"
        ),
        "/report.json": lambda: Page(json.dumps(live.view()).encode(), "application/json"),
        "/report.stamp": lambda: Page(live.stamp().encode()),
        "/plotly.js": lambda: Page(chart_library(), "text/javascript; charset=utf-8"),
    }


class _Live:
    """Makes each view once, however many watch."""

    def __init__(self, utility: Utility, scenario: Scenario | None) -> None:
        self._utility, self._scenario = utility, scenario
        self._view: View = {}
        self._turn = threading.Lock()

    def stamp(self) -> str:
        """It changes whenever the view does."""
        utility, negotiation = self._utility, self._utility.negotiation
        if negotiation is None:
            return f"{utility.phase} {utility.group.roster.homes_online}"
        return f"{utility.phase} {negotiation.announcement.negotiation} {len(negotiation.history)}"

    def view(self) -> View:
        with self._turn:
            if self._view.get("stamp") != (stamp := self.stamp()):
                self._view = self._fresh_view() | {"stamp": stamp}
            return self._view

    def _fresh_view(self) -> View:
        utility, negotiation = self._utility, self._utility.negotiation
        if negotiation is None:
            expected = f" of {utility.homes_expected:,}" if utility.homes_expected else ""
            online = f"{utility.group.roster.homes_online:,}{expected}"
            return waiting_view(f"No negotiation has opened yet. Homes online: {online}.")
        announcement, decision = negotiation.announcement, utility.last_decision
        if decision is not None and decision.announcement != announcement:
            decision = None
        supply, history = negotiation.task.supply, list(negotiation.history)
        result = result_so_far(announcement, supply, history, decision, **self._known())
        names = {home.id: home.name for home in self._scenario.homes} if self._scenario else None
        homes = {
            name: home.model_copy(update={"name": names.get(name, "")})
            for name, home in result.homes.items()
            if names is not None
        }
        return run_view(result.model_copy(update={"homes": homes}), is_open=decision is None)

    def _known(self) -> dict[str, Any]:
        utility, traffic = self._utility, self._utility.traffic
        rejected = dict(traffic.rejected)
        return (scenario_fields(self._scenario) if self._scenario else {}) | {
            "unacknowledged": utility.group.unacknowledged if utility.phase is Phase.IDLE else [],
            "repeated_requests": traffic.repeated,
            "rejected": {reason.value: count for reason, count in rejected.items() if count},
        }
