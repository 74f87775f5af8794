"""The data that the page draws, as JSON. Stored and live pages take the same."""

import base64
import zlib
from collections.abc import Iterator, Sequence
from datetime import UTC, timedelta
from typing import TYPE_CHECKING, Any, TypeVar
from zoneinfo import ZoneInfo

import numpy as np
from pydantic_core import to_json

from gridparley.formatting import counted
from gridparley.progress import Progress
from gridparley.report import wording
from gridparley.report.grid.view import network_view
from gridparley.report.grid.wording import is_bound_linearised, unsafe_slots
from gridparley.result import HomeResult, Result
from gridparley.testbed.days.result import MeteredResult
from gridparley.testbed.days.totals import is_agreed
from gridparley.testbed.layout import ControlMode
from protocol.common.arrays import Floats
from protocol.messages import Status

if TYPE_CHECKING:
    from gridparley.testbed.comparison import Comparison

View = dict[str, Any]
Item = TypeVar("Item")
_HOMES_PER_PACK, _MOST_PACKED = 100, 10_000
_MOST_BARS = 200  # as in homes.js
_MOST_GAPS, _MOST_FRAMES, _MOST_LISTED = 2000, 200, 200


def run_view(result: Result, *, is_open: bool = False) -> View:
    """An open negotiation has not ended, and its result stands for its latest round."""
    if isinstance(result, MeteredResult):
        return _metered_view(result)
    answer = wording.answer_so_far(result) if is_open else wording.answer(result)
    tone = (
        "open" if is_open else "good" if is_agreed(result) and not unsafe_slots(result) else "bad"
    )
    return _view(result, answer, tone, [_run(result, is_open)])


def comparison_view(comparison: "Comparison") -> View:
    """The view of several mechanisms' runs, which opens with the best."""
    results, central_kw = comparison.results, comparison.central.load_kw
    best = wording.best_of(results)
    runs = [_run(result, False) for result in results.values()]
    view = _view(
        best,
        wording.comparison_answer(results),
        "good" if best.converged and not unsafe_slots(best) else "bad",
        runs,
    )
    view["comparison"] = {
        "table": comparison.table(),
        "skipped": [f"{name} does not fit: {why}." for name, why in comparison.skipped.items()],
        "central_kw": None if central_kw is None else _rounded(central_kw),
        "best": list(results).index(best.mechanism),
    }
    return view


def waiting_view(answer: str) -> View:
    """Of a utility that has not opened a negotiation yet."""
    return {"title": "gridparley", "answer": answer, "tone": "open", "caveats": [], "runs": []}


def _metered_view(result: MeteredResult) -> View:
    """A run of several days leads with the meters: their load, their homes and their bills."""
    real = result.realised
    # A file from the first release has metered bills, but only planned loads.
    homes = {
        name: home.model_copy(
            update=result.bills[name].model_dump(include={"bill", "no_control_bill"})
        )
        for name, home in (result.metered_homes or result.homes).items()
    }
    answer = wording.metered_answer(result)
    run = _run(result.model_copy(update={"homes": homes}), False) | {
        "answer": answer,
        "plan_label": "Negotiated",
        "tiles": list(_metered_tiles(result)),
        "price_per_kwh": _significant(result.price_per_kwh),
        "realised_kw": _rounded(real.load_kw),
    }
    is_over = any(each.slots_beyond_1_percent for each in wording.shared_limits(real))
    is_bad = is_over or (real.over_limits is None and real.overload_kw > 0)
    is_bad |= unsafe_slots(result, "metered") > 0
    view = _view(result, answer, "bad" if is_bad else "good", [run])
    return view | {"baselines": {"no_control": _rounded(result.no_control.load_kw)}}


def _metered_tiles(result: MeteredResult) -> Iterator[tuple[str, str, str]]:
    real, free, currency = result.realised, result.no_control, result.currency
    remark = wording.change(real.peak_kw, free.peak_kw)
    if result.control is ControlMode.LIVE and real.minute_peak_kw is not None:
        remark += f"; {wording.kilowatts(real.minute_peak_kw)} over one minute"
    yield "Metered peak", wording.kilowatts(real.peak_kw), remark
    yield "Metered cost", wording.money(real.cost, currency), wording.change(real.cost, free.cost)
    if real.over_limits is not None:
        over, free_over = (
            sum(each.slots_beyond_1_percent for each in wording.shared_limits(metered))
            for metered in (real, free)
        )
        if wording.shared_limits(real):
            remark = f"of {len(real.load_kw):,}, by more than 1%; {free_over:,} with no control"
            yield "Over a limit", counted(over, "slot"), remark
        else:
            yield (
                "Over a limit",
                "none",
                f"the feeder has no limit{' in kW' if result.network else ''}",
            )
        for heading, key, form in (
            ("Missed energy", "missed_kwh", "{:,.1f} kWh"),
            ("Comfort lost", "comfort_lost_c_hours", "{:,.1f} °C·h"),
            ("Relay starts", "relay_starts", "{:,}"),
        ):
            figure, before = (form.format(getattr(metered, key)) for metered in (real, free))
            yield heading, figure, f"{before} with no control"
    peak = f"with a peak of {wording.kilowatts(result.peak_kw)}"
    yield "Planned cost", wording.money(result.objective, currency), peak
    status = f"{counted(result.rounds, 'round')} of {result.mechanism}: {_ending(result)}"
    yield "Negotiations", f"{result.negotiations or 'daily'}", status


def _ending(result: Result) -> str:
    is_short_of_proof = is_agreed(result) and not result.converged
    return "agreed, with a duality gap" if is_short_of_proof else result.status.replace("_", " ")


def _view(result: Result, answer: str, tone: str, runs: list[View]) -> View:
    start = result.slot_starts[0]
    return {
        "title": result.scenario or "gridparley",
        "subtitle": f"{counted(result.slot_starts, 'slot')} of {result.slot_minutes} minutes "
        f"from {start:%a} {start.day} {start:%b %Y, %H:%M} ({result.timezone})",
        "answer": answer,
        "tone": tone,
        "caveats": list(wording.caveats(result)),
        "notes": wording.notes(result),
        "footer": f"gridparley {result.gridparley_version}, seed {result.seed}",
        "currency": result.currency,
        "time": _time(result),
        "import_limit_kw": result.import_limit_kw,
        "export_limit_kw": result.export_limit_kw,
        "wholesale_per_kwh": _significant(result.wholesale_per_kwh),
        "baselines": {name: _rounded(plan.load_kw) for name, plan in result.baselines.items()},
        "runs": runs,
    }


def _time(result: Result) -> View:
    """The edges of the slots as clock times, so that the reader's own zone plays no part."""
    first, step = result.slot_starts[0].astimezone(UTC), timedelta(minutes=result.slot_minutes)
    zone = ZoneInfo(result.timezone)
    edges = [(first + n * step).astimezone(zone) for n in range(len(result.slot_starts) + 1)]
    clocks_change = len({edge.utcoffset() for edge in edges}) > 1
    return {
        "zone": result.timezone,
        "slot_minutes": result.slot_minutes,
        "days": [f"{edge:%a} {edge.day} {edge:%b}" for edge in edges],
        "clocks": [f"{edge:%H:%M}" for edge in edges],
        "offsets": [edge.tzname() if clocks_change else "" for edge in edges],
    }


def _run(result: Result, is_open: bool) -> View:
    has_plan = result.rounds > 0 and result.status is not Status.NO_QUORUM
    return {
        "mechanism": result.mechanism,
        "answer": wording.answer(result),
        "plan_label": "Latest round" if is_open else "Negotiated" if has_plan else "Not agreed",
        "tiles": list(_tiles(result, is_open)) if has_plan else [],
        "load_kw": _rounded(result.load_kw) if has_plan or result.homes else None,
        "price_per_kwh": _significant(result.price_per_kwh) if has_plan else None,
        "realised_kw": None,
        "gap_target": result.gap_target,
        "gaps": [(each.round, each.gap) for each in _thinned(result.history, _MOST_GAPS)],
        "first_within_limits": wording.first_within_limits(result),
        "returned_round": None if is_open else _returned_round(result),
        "frames": [
            {
                "round": each.round,
                "text": wording.round_text(each, result.currency),
                "load_kw": _rounded(each.load_kw),
                "price_per_kwh": _significant(each.price_per_kwh),
            }
            for each in _thinned(result.history, _MOST_FRAMES)
        ],
        "homes": _homes(result),
        "network": network_view(result),
        "faults": [
            {"heading": heading, "items": items[:_MOST_LISTED], "count": len(items)}
            for heading, items in wording.faults(result)
        ],
    }


def _homes(result: Result) -> View:
    homes = list(result.homes.values())
    gains = [_gain(home) for home in homes]
    view: View = {"ids": list(result.homes), "names": [home.name for home in homes], "gains": gains}
    if len(homes) > _MOST_PACKED:
        view["packed"] = _sample(gains)
        homes = [homes[place] for place in view["packed"]]
    packs, progress = [], Progress("Drawing the report", len(homes))
    for at in range(0, len(homes), _HOMES_PER_PACK):
        pack = [_home(home) for home in homes[at : at + _HOMES_PER_PACK]]
        packs.append(_packed(pack))
        progress.advance(len(pack))
    return view | {"per_pack": _HOMES_PER_PACK, "packs": packs}


def _sample(gains: Sequence[float | None]) -> list[int]:
    """The places of evenly spaced ranks, among them all that the page has a bar or a button for."""
    ranked = np.argsort([-(gain or 0.0) for gain in gains], kind="stable")
    steps = (_MOST_BARS - 1) * (_MOST_PACKED // _MOST_BARS)
    ranks = (np.arange(steps + 1) * (len(gains) - 1) / steps + 0.5).astype(int)
    places: list[int] = np.unique([*ranked[ranks], *ranked[:5], *ranked[-5:]]).tolist()
    return places


def _tiles(result: Result, is_open: bool) -> Iterator[tuple[str, str, str]]:
    """A heading, a figure and a remark."""
    peak_change = cost_change = ""
    if before := result.baselines.get("no_control"):
        peak_change = wording.change(result.peak_kw, before.peak_kw)
        cost_change = wording.change(result.objective, before.objective)
    yield "Peak", wording.kilowatts(result.peak_kw), peak_change
    yield "Cost", wording.money(result.objective, result.currency), cost_change
    if result.overloads or (is_open and wording.first_within_limits(result) is None):
        yield "Certified gap", "none", "a limit is broken"
    elif result.gap is None or result.lower_bound is None:
        yield "Certified gap", "none", "there is no lower bound"
    else:
        bound = wording.money(result.lower_bound, result.currency)
        which = " within the linearised limits and margins" * is_bound_linearised(result)
        yield "Certified gap", wording.gap_text(result.gap), f"no plan{which} costs under {bound}"
    status = "under way" if is_open else _ending(result)
    homes = counted(result.history[-1].answered if result.history else result.homes, "home")
    yield "Rounds", f"{result.rounds:,}", f"{result.mechanism}, {homes}: {status}"


def _returned_round(result: Result) -> int | None:
    """The best round is returned, and that need not be the last."""
    rounds = (
        each.round
        for each in reversed(result.history)
        if np.allclose(each.load_kw, result.load_kw, rtol=0)
    )
    return next(rounds, None)


def _gain(home: HomeResult) -> float | None:
    if home.bill is None or home.no_control_bill is None:
        return None
    return round(home.no_control_bill - home.bill, 6)


def _home(home: HomeResult) -> View:
    return {
        "load_kw": _rounded(home.load_kw),
        "bills": (home.bill, home.no_control_bill),
        "devices": [
            {
                "label": device.name or device.kind.rpartition(":")[2] or "device",
                "power_kw": _rounded(device.power_kw),
                "shortfall_kwh": device.shortfall_kwh,
                "states": {name: _rounded(values) for name, values in device.states.items()},
            }
            for device in home.devices
        ],
    }


def _packed(homes: list[View]) -> str:
    """The browser unpacks only the homes that are looked at, so 10,000 open as fast as 10."""
    return base64.b64encode(zlib.compress(to_json(homes), 4)).decode()


def _thinned(items: Sequence[Item], most: int) -> list[Item]:
    """The first half of `most`, where most happens, and the rest evenly up to the last."""
    if len(items) <= most:
        return list(items)
    later = np.linspace(most // 2, len(items) - 1, most // 2).round().astype(int)
    return [*items[: most // 2], *(items[index] for index in later)]


def _rounded(values: Floats) -> list[float]:
    rounded: list[float] = (np.round(values, 3) + 0.0).tolist()
    return rounded


def _significant(values: Floats) -> list[float]:
    """Prices come in any unit, so no number of decimals suits them all."""
    return [float(f"{value:.5g}") for value in values]
