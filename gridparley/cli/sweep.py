"""`gridparley sweep`."""

import time
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridparley.cli import options
from gridparley.testbed.layout import ControlMode, usable_cores
from protocol.common.errors import InputError

if TYPE_CHECKING:
    from gridparley.sweep.design import Design
    from gridparley.sweep.journal import Journal

EXIT_INTERRUPTED = 130


def command(
    scenario_path: options.ScenarioPath = None,
    mechanism: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", help="Names or path.py:Name; by default, the scenario's."),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=A,B", help="A scenario key's values; may be repeated."),
    ] = None,
    seeds: Annotated[str, typer.Option(help="A count (from 1), a range 11-20 or a list.")] = "5",
    max_rounds: options.MaxRounds = None,
    gap: options.Gap = None,
    days: options.Days = None,
    control: options.Control = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, max=256, help="Processes; by default, one a core.")
    ] = None,
    cluster: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler: tcp://HOST:PORT."),
    ] = None,
    out: Annotated[Path, typer.Option(help="A folder for the tables and the page.")] = Path(
        "sweep"
    ),
) -> None:
    """Run mechanisms by values of scenario keys by seeds, and compare them in pairs.

    After an interruption, the same command goes on where it stopped.

    Example: gridparley sweep --mechanism proximal,optar --set population.ev=0.2,0.6 --seeds 3
    """
    from gridparley.report import terminal
    from gridparley.sweep.cluster import check_address
    from gridparley.sweep.design import design_sweep
    from gridparley.sweep.journal import Journal
    from gridparley.sweep.parameters import parse_parameters, parse_seeds

    if cluster is not None:
        if jobs is not None:
            raise InputError("--jobs is for this machine, and a cluster has its own; give one")
        check_address(cluster)
    design = design_sweep(
        scenario_path,
        [name.strip() for names in mechanism or [] for name in names.split(",")],
        parse_parameters(settings or []),
        parse_seeds(seeds),
        {"max_rounds": max_rounds, "gap": gap},
        days=options.days_to_run(days, control),
        control=control or ControlMode.PLAN,
    )
    journal = Journal(out, design)
    try:
        _run_the_rest(design, journal, jobs or usable_cores(), cluster)
    except KeyboardInterrupt:
        terminal.say("Interrupted. The same command goes on from here.", aside=True)
        raise typer.Exit(EXIT_INTERRUPTED) from None

    from gridparley.sweep.report import report_sweep

    report_sweep(out, design, journal.outcomes)


def _run_the_rest(design: "Design", journal: "Journal", jobs: int, cluster: str | None) -> None:
    from gridparley.report.terminal import say
    from gridparley.sweep.cluster import run_on_cluster
    from gridparley.sweep.journal import RunFigures
    from gridparley.sweep.pool import run_all

    total, began, finished = len(design.runs), time.monotonic(), 0
    # Seed by seed, so that the time taken so far is a fair sample of what is left.
    rest = sorted(set(design.runs) - journal.outcomes.keys(), key=lambda run: run[::-1])
    kept = total - len(rest)
    say(f"{design.title}: {len(rest):,} to run, {kept:,} already done.", aside=True)

    def record(outcome: RunFigures) -> None:
        nonlocal finished
        journal.add(outcome)
        finished += 1
        left = timedelta(seconds=round((time.monotonic() - began) * (len(rest) / finished - 1)))
        run = f"{design.cells[outcome.cell]}, seed {outcome.seed}: {outcome.status}"
        say(f"[{kept + finished}/{total}, {left} left] {run}", aside=True)

    if cluster is None:
        run_all(design, rest, jobs, record)
    else:
        run_on_cluster(design, rest, cluster, record, lambda text: say(text, aside=True))
