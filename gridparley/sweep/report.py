"""A finished sweep in the terminal and in its folder."""

from pathlib import Path

from gridparley.experiments.page import PageSection, png_of, table_page_html
from gridparley.formatting import counted
from gridparley.output_files import draft_of, write_text
from gridparley.report import terminal
from gridparley.report.folder import REPORT
from gridparley.sweep import summary
from gridparley.sweep.design import Design
from gridparley.sweep.journal import PAIRS, PLOT, TABLE
from gridparley.sweep.plot import sweep_figure

_MEANS = (
    "Means over the seeds, with 95% confidence intervals. Runs that did not converge count too."
)
_IN_PAIRS = (
    "The first mechanism's figure less the second's, on the same seeds. A difference is "
    "established where its interval leaves out zero."
)


def report_sweep(folder: Path, design: Design, outcomes: summary.Outcomes) -> None:
    """Write the tables, the plot and the page, and print the summary."""
    summaries, compared = summary.summarise(design, outcomes), summary.pairs(design, outcomes)
    summary.write_table(folder / TABLE, design, outcomes)
    png = png_of(lambda: sweep_figure(design, summaries))
    with draft_of(folder / PLOT) as draft:
        draft.write_bytes(png)
    means = summary.summary_table(design, summaries)
    sections = [
        PageSection("Each mechanism", _MEANS, means),
        PageSection("The same, drawn", png=png),
    ]
    terminal.show_table(*means)
    terminal.say(_MEANS)
    if compared:
        summary.write_pairs(folder / PAIRS, design, compared)
        sections.append(PageSection("In pairs", _IN_PAIRS, summary.pairs_table(design, compared)))
        first = design.cells[0].mechanism
        with_first = [pair for pair in compared if pair.other.mechanism == first]
        terminal.show_table(*summary.pairs_table(design, with_first))
        terminal.say(_IN_PAIRS)
    context = f"A sweep of {counted(design.runs, 'run')}, with {counted(design.seeds, 'seed')}"
    write_text(folder / REPORT, table_page_html(design.title, context, sections))
    terminal.say(f"The report is {folder / REPORT}, and each run is a row of {folder / TABLE}.")
