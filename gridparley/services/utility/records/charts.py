"""The charts of metered load, as the panels that the report's page draws."""

from typing import Any

import numpy as np

from protocol.common.arrays import Floats
from utility_node.market.limits import Limits
from utility_node.records.feeder import SlotGrid

Panel = dict[str, Any]
_MOST_SLOTS = 3000  # a month of quarter-hours; a longer span is drawn by the day


def load_panel(
    heading: str, grid: SlotGrid, metered_kw: Floats, planned_kw: Floats, limits: Limits
) -> Panel:
    """Metered and planned load against the limits. NaN leaves a gap."""
    series = [planned_kw, metered_kw, limits.highest_kw, limits.lowest_kw]
    edges, minutes = list(range(grid.count + 1)), grid.minutes
    remark = "The sums over the homes that reported, as the mean of each slot."
    if grid.count > _MOST_SLOTS:
        firsts = np.unique(grid.calendar[0], return_index=True)[1]
        picks = (np.fmax, np.fmax, np.fmin, np.fmax)
        series = [pick.reduceat(kw, firsts) for pick, kw in zip(picks, series, strict=True)]
        edges, minutes = [*firsts.tolist(), grid.count], 1440
        remark = "Each day's highest slot and its strictest limit. A shorter span shows every slot."
    starts = [grid.start(edge) for edge in edges]
    clocks_change = len({start.utcoffset() for start in starts}) > 1
    time = {
        "zone": grid.timezone,
        "slot_minutes": minutes,
        "days": [f"{at:%a} {at.day} {at:%b}{f' {at:%Y}' * (minutes == 1440)}" for at in starts],
        "clocks": [f"{at:%H:%M}" for at in starts],
        "offsets": [at.tzname() if clocks_change else "" for at in starts],
    }
    styles: list[Panel] = [
        {"name": "Planned", "tint": "plan"},
        {"name": "Metered", "tint": "ink"},
        {"name": "Feeder limit", "tint": "limit", "dash": "dash"},
        {"name": "Export limit", "tint": "limit", "dash": "dash"},
    ]
    return {"heading": heading, "remark": remark, "chart": _chart(time, styles, series)}


def mean_day_panel(heading: str, grid: SlotGrid, metered_kw: Floats, baseline_kw: Floats) -> Panel:
    """The mean over the span's days, by the clock, of the metered load and of its baseline."""
    known, slot_of_day = np.isfinite(metered_kw), grid.calendar[1] // grid.minutes
    edges = range(0, 1440 + 1, grid.minutes)
    days = np.bincount(slot_of_day[known], minlength=len(edges) - 1)
    series = [
        np.bincount(slot_of_day[known], kw[known], len(days)) / np.where(days, days, np.nan)
        for kw in (baseline_kw, metered_kw)
    ]
    time = {
        "zone": grid.timezone,
        "slot_minutes": grid.minutes,
        "days": [""] * len(edges),
        "clocks": [f"{minute // 60:02}:{minute % 60:02}" for minute in edges],
        "offsets": [""] * len(edges),
    }
    styles: list[Panel] = [
        {"name": "Baseline", "tint": "wholesale"},
        {"name": "Metered", "tint": "ink", "width": 2},
    ]
    return {"heading": heading, "chart": _chart(time, styles, series)}


def _chart(time: Panel, styles: list[Panel], series: list[Floats]) -> Panel:
    traces = [
        style
        | {"values": [round(value, 3) if np.isfinite(value) else None for value in kw.tolist()]}
        for style, kw in zip(styles, series, strict=True)
        if np.isfinite(kw).any()
    ]
    return {"time": time, "title": "Load (kW)", "traces": traces}
