"""A study's outcome in the terminal, and as a folder of JSON, CSV and plots."""

import json
from pathlib import Path

import numpy as np

from gridparley.output_files import draft_of, write_text
from gridparley.report.csv_files import write_csv
from gridparley.report.terminal import say, show_table
from gridparley.studies.outcome import Evidence, Plot, StudyOutcome, Verdict, figure

_IN_THE_SUMMARY = {
    Verdict.REPRODUCED: "reproduced, within the paper's own error",
    Verdict.CLAIM_HOLDS: "where its claim holds, with another number",
    Verdict.DIFFERS: "different",
    Verdict.UNTESTABLE: "that cannot be tested",
}


def show_outcome(outcome: StudyOutcome) -> None:
    """Print the tables, each figure's verdict, the causes of differences and the count."""
    say(outcome.source, style="bold")
    for table in outcome.tables:
        say(table.title)
        show_table(table.headings, [[figure(cell) for cell in row] for row in table.rows])
    causes = list(dict.fromkeys(filter(None, (each.shown_cause for each in outcome.comparisons))))
    show_table(
        ["quantity", "paper", "its error", "ours", "verdict", "claim", "cause", "standing"],
        [
            (
                each.quantity,
                figure(each.paper),
                "-" if each.error is None else f"±{each.error:.2g}",
                figure(each.ours),
                each.verdict.value,
                each.claim if each.verdict is not Verdict.REPRODUCED else "",
                f"[{causes.index(each.cause) + 1}]" if each.shown_cause else "",
                each.standing.value,
            )
            for each in outcome.comparisons
        ],
    )
    for number, cause in enumerate(causes, start=1):
        say(f"[{number}] {cause}")
    for standing in Evidence:
        if any(each.standing is standing for each in outcome.comparisons):
            say(f"{standing.value.capitalize()}: {standing.meaning}.")
    for note in outcome.notes:
        say(note)
    counts = (f"{count} {_IN_THE_SUMMARY[verdict]}" for verdict, count in outcome.verdicts.items())
    say(f"Of {len(outcome.comparisons)} figures: {'; '.join(counts)}.", style="bold")
    if outcome.unexplained:
        say(f"No cause is known for: {'; '.join(outcome.unexplained)}.", style="bold red")


def write_outcome(folder: Path, outcome: StudyOutcome, name: str, seed: int) -> None:
    """Write study.json, a CSV file for each table, and each plot with its numbers."""
    write_text(folder / "study.json", json.dumps(outcome.to_json(name, seed), indent=2) + "\n")
    records = [comparison.record() for comparison in outcome.comparisons]
    write_csv(folder / "comparisons.csv", list(records[0]), [list(r.values()) for r in records])
    for table in outcome.tables:
        write_csv(folder / f"{table.name}.csv", table.headings, table.rows)
    for plot in outcome.plots:
        columns = [np.asarray(column).tolist() for column in (plot.x, *plot.series.values())]
        rows = zip(*columns, strict=True)
        write_csv(folder / f"plot-{plot.name}.csv", [plot.x_label, *plot.series], rows)
        _draw(folder / f"plot-{plot.name}.png", plot)


def _draw(path: Path, plot: Plot) -> None:
    from matplotlib.figure import Figure  # a second to import, and only --out needs it

    picture = Figure(figsize=(8, 4.8), layout="constrained")
    axes, x = picture.subplots(), np.asarray(plot.x)
    has_labels, width = x.dtype.kind == "U", 0.8 / len(plot.series)
    for number, (name, values) in enumerate(plot.series.items()):
        if has_labels:
            axes.bar(np.arange(len(x)) - 0.4 + (number + 0.5) * width, values, width, label=name)
        else:
            axes.plot(x, values, marker="o" if len(x) <= 30 else None, markersize=4, label=name)
    if has_labels:
        axes.set_xticks(range(len(x)), x.tolist())
    if plot.log_x:
        axes.set_xscale("log")
    if plot.log_y:
        axes.set_yscale("log")
    axes.set(title=plot.title, xlabel=plot.x_label, ylabel=plot.y_label, axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.3)
    picture.legend(loc="outside lower center", ncols=min(len(plot.series), 4), frameon=False)
    with draft_of(path) as draft:
        picture.savefig(draft, format="png", dpi=130)
