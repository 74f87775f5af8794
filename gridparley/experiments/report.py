"""A comparison over several days as files and as a page."""

import json
from pathlib import Path

import numpy as np
from matplotlib.dates import DateFormatter
from matplotlib.figure import Figure

from gridparley.experiments.comparison import NO_CONTROL, DaysComparison
from gridparley.experiments.page import PageSection, png_of, table_page_html
from gridparley.formatting import cost_heading, counted
from gridparley.output_files import write_text
from gridparley.report.csv_files import write_csv
from gridparley.report.folder import EACH_RESULT, REPORT, RESULT
from gridparley.report.storage.pieces import write_result

LEGEND = (
    "All figures are metered. Over limit is the time more than 1% beyond a limit of the feeder or "
    "an aggregator. A spread is the standard deviation over the homes, and savings are against no "
    "control. A day has not converged if its plan broke a limit or ran out of rounds."
)
_PLAN, _FAINT, _LIMIT = "#0b6bcb", "#aab2bd", "#cf2e3c"


def write_days_comparison(folder: Path, comparison: DaysComparison) -> None:
    """Write the page, the figures and the bills, and each mechanism's whole result."""
    write_text(folder / RESULT, json.dumps(comparison.to_json(), indent=1))
    for name, result in comparison.results.items():
        write_result(folder / EACH_RESULT / f"{name}.json", result)
    figures = {name: each.model_dump() for name, each in comparison.figures.items()}
    rows = ([name, *each.values()] for name, each in figures.items())
    write_csv(folder / "mechanisms.csv", ["mechanism", *figures[NO_CONTROL]], rows)
    bills = (
        [name, home, bill.bill, bill.no_control_bill, bill.saving]
        for name, result in comparison.results.items()
        for home, bill in result.bills.items()
    )
    headings = ["mechanism", "home", "bill", "no_control_bill", "saving"]
    write_csv(folder / "bills.csv", headings, bills)
    write_text(folder / REPORT, _page(comparison))


def _page(comparison: DaysComparison) -> str:
    first = comparison.first
    context = (
        f"{first.scenario}: {counted(first.bills, 'home')}, {counted(first.days, 'day')} from "
        f"{first.slot_starts[0]:%Y-%m-%d}, {first.control} control, {first.settlement} settlement"
        f"{', synthetic data' if first.synthetic or first.synthetic_prices else ''}"
    )
    sections = [
        PageSection("Each mechanism", LEGEND, comparison.table()),
        PageSection(
            "Metered load",
            "No control is grey, and the feeder's limit is red.",
            png=png_of(lambda: _loads(comparison)),
        ),
        PageSection(
            "Who gains",
            "Each dot is one home's saving against no control.",
            png=png_of(lambda: _savings(comparison)),
        ),
    ]
    skipped = [f"{name} was left out: {why}." for name, why in comparison.skipped.items()]
    if notes := [*skipped, *(f"{note[:1].upper()}{note[1:]}." for note in first.notes)]:
        sections.append(PageSection("Notes", items=notes))
    return table_page_html(_headline(comparison), context, sections)


def _headline(comparison: DaysComparison) -> str:
    figures = comparison.figures
    cheapest = min(figures, key=lambda name: figures[name].cost)
    flattest = min(figures, key=lambda name: figures[name].peak_kw)
    if cheapest == flattest:
        return f"{cheapest} costs least and has the lowest peak"
    return f"{cheapest} costs least, and {flattest} has the lowest peak"


def _loads(comparison: DaysComparison) -> Figure:
    first, results = comparison.first, comparison.results
    figure = Figure(figsize=(10, 0.6 + 1.15 * len(results)), layout="constrained")
    panels = figure.subplots(len(results), sharex=True, sharey=True, squeeze=False)[:, 0]
    days = np.array([start.replace(tzinfo=None) for start in first.slot_starts], "datetime64[m]")
    for axes, (name, result) in zip(panels, results.items(), strict=True):
        axes.plot(days, first.no_control.load_kw, color=_FAINT, linewidth=0.7)
        axes.plot(days, result.realised.load_kw, color=_PLAN, linewidth=0.9)
        if first.import_limit_kw:
            axes.plot(days, np.array(first.import_limit_kw, dtype=float), color=_LIMIT, linewidth=1)
        axes.set_title(name, loc="left", fontsize=10, pad=2)
        axes.set(ylabel="kW", xlim=(days[0], days[-1]))
    panels[-1].xaxis.set_major_formatter(DateFormatter("%d %b\n%H:%M"))  # type: ignore[no-untyped-call]
    return figure


def _savings(comparison: DaysComparison) -> Figure:
    results = comparison.results
    figure = Figure(figsize=(10, 0.8 + 0.4 * len(results)), layout="constrained")
    axes = figure.subplots()
    for row, result in enumerate(results.values()):
        savings = np.array([bill.saving for bill in result.bills.values()])
        rows = row + np.linspace(-0.2, 0.2, len(savings))  # so that equal savings stand apart
        axes.scatter(savings, rows, s=14, c=np.where(savings < 0, _LIMIT, _PLAN), alpha=0.7)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_yticks(range(len(results)), list(results))
    axes.invert_yaxis()
    axes.set_xlabel(f"saving in {cost_heading(comparison.first.currency)}")
    return figure
