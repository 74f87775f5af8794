"""The pages of a running utility.

The live report and its JSON name no home, so that they can be shown to anyone. `/status` and
`/homes` name the homes, with the state of their equipment but nothing of their use.
"""

import time
from concurrent.futures import Executor
from typing import Any

import numpy as np

from gridparley.report.live import HTML, live_pages
from gridparley.report.page import page_html
from gridparley.report.view import View
from gridparley.runtime.hosting import Snapshots
from gridparley.runtime.http_server import Page, Pages
from gridparley.services.utility.assembly import UtilityService
from gridparley.services.utility.monitoring.health import HEADINGS, fault_lines
from gridparley.services.utility.monitoring.live_status import status_of
from gridparley.services.utility.monitoring.status import Up
from gridparley.services.utility.records.charts import Panel, load_panel
from gridparley.services.utility.records.layout import duration
from protocol.horizon import Horizon
from utility_node.market.limits import Limits
from utility_node.operations.timetable import local

_REDRAW_S = 30


def service_pages(service: UtilityService, cores: Executor) -> Pages:
    """By their paths. All that they show is read on the cores' thread, where it is whole."""
    status = Snapshots(cores, lambda: status_of(service))
    report = live_pages(
        service.utility,
        currency=service.site.config.supply.currency,
        earlier=service.store.load(),
        cores=cores,
        meters=_Meters(service),
    )
    return {
        **report,
        "/status": lambda: Page(status().model_dump_json().encode(), "application/json"),
        "/homes": lambda: Page(page_html(_homes_view(status()), has_charts=False).encode(), HTML),
    }


class _Meters:
    """What the live report shows of the meters and of the homes' health, in totals."""

    def __init__(self, service: UtilityService) -> None:
        self._service = service

    def limits(self, horizon: Horizon) -> Limits:
        return self._service.limits.over(horizon)

    def stamp(self) -> str:
        """The power now changes all the time, so it alone redraws the page only now and then."""
        status = status_of(self._service)
        period = int(time.monotonic() // _REDRAW_S) if status.live.load_kw is not None else None
        return f"{hash((status.metering, str(_faults(status)), status.overload_line(), period)):x}"

    def added_to(self, view: View) -> View:
        status = status_of(self._service)
        day, faults = self._service.metering.last_day(status.time), _faults(status)
        panels: list[Panel] = [{"tiles": _tiles(status), "marked": _marked_tiles(status)}]
        if status.metering.slots:
            homes, metered_kw, planned_kw, deviation_kw = day.totals
            has_plan = (planned_kw != 0) | (deviation_kw != 0)
            series = np.where(homes > 0, metered_kw, np.nan), np.where(has_plan, planned_kw, np.nan)
            panels.append(load_panel("Metered in the last 24 hours", day.grid, *series, day.limits))
        panels.append(
            {
                "heading": "At the meters and in the homes",
                "items": [line for lines in faults.values() for line in lines]
                or ["Nothing is amiss."],
                "link": ["Each home's health", "homes"],
            }
        )
        listed: list[dict[str, Any]] = [
            {"heading": heading, "items": items, "count": len(items)}
            for heading, items in faults.items()
        ]
        runs = [run | {"faults": [*listed, *run["faults"]]} for run in view["runs"]]
        view = view | {"panels": panels, "runs": runs}
        if overload := status.overload_line():
            view |= {"tone": "bad", "answer": f"{overload} {view['answer']}"}
        return view


def _faults(status: Up) -> dict[str, list[str]]:
    found = {
        "Outside the limit, at the meters": status.overload_spans(),
        "The network": status.network.faults(status.timezone) if status.network else [],
        "Homes' equipment": fault_lines(status.health),
        "Households": list(status.household_lines()),
    }
    return {heading: lines for heading, lines in found.items() if lines}


def _tiles(status: Up) -> list[tuple[str, str, str]]:
    day, live = status.metering, status.live
    limit = "" if live.import_limit_kw is None else f"limit {live.import_limit_kw:,.1f} kW"
    shed = f"; shedding {live.shed_kw:,.0f} kW" if live.shed_kw else ""
    power = "unknown" if live.load_kw is None else f"{live.load_kw:,.1f} kW"
    worst = f"by up to {day.worst_overload_kw:,.2f} kW" if day.overload_minutes else "in no slot"
    faulty = sum(bool(home.faults) for home in status.health)
    return [
        ("Power now", power, (limit + shed).removeprefix("; ")),
        ("Metered in 24 hours", f"{day.metered_kwh:,.1f} kWh", f"{day.planned_kwh:,.1f} planned"),
        (
            "Over the limit",
            duration(day.overload_minutes),
            worst if day.slots else "no readings yet",
        ),
        (
            "Homes with a fault",
            f"{faulty:,}",
            f"of {len(status.health):,} that report their health",
        ),
    ]


def _marked_tiles(status: Up) -> list[int]:
    has_fault = any(home.faults for home in status.health)
    is_bad = (status.live.overload_since, False, status.metering.overload_minutes, has_fault)
    return [place for place, each in enumerate(is_bad) if each]


def _homes_view(status: Up) -> View:
    faulty = [home for home in status.health if home.faults]
    table = [HEADINGS, *(home.cells(status.timezone) for home in status.health)]
    panels: list[Panel] = [
        {"heading": "Faults", "items": [f"{home.home}: {home.verdict()}" for home in faulty]},
        {"heading": "Each home", "table": table, "marked": list(range(len(faulty)))},
        {
            "heading": "Connections",
            "items": list(status.home_lines()),
            "link": ["The live report", "."],
        },
    ]
    return {
        "title": "Each home's health",
        "subtitle": f"at {local(status.time, status.timezone)}",
        "answer": status.health_line(),
        "tone": "bad" if faulty else "good",
        "caveats": [],
        "footer": "This page names homes. Reload it to bring it up to date.",
        "runs": [],
        "panels": panels[not faulty :],
    }
