"""A run as people read it in a terminal."""

import sys
from collections.abc import Iterable, Iterator, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from gridparley.formatting import amount, cost_heading, counted, percent, some
from gridparley.report.grid.wording import (
    bound_without_margin,
    check_table,
    is_bound_linearised,
    limits_text,
    location_text,
)
from gridparley.report.violations import power_overload_kw, violations
from gridparley.result import Result
from gridparley.scenario.resolve import Scenario
from protocol.messages import Demand

BASELINE_LABELS = {"no_control": "no control", "price_only": "wholesale price alone"}


def say(text: str = "", *, aside: bool = False, style: str = "") -> None:
    """Print text as text. An aside goes to standard error, which `--json` leaves free."""
    Console(stderr=aside, soft_wrap=True).print(_plain(text, style))


def show_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table, with every column but the first aligned to the right."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for number, heading in enumerate(headings):
        table.add_column(_plain(heading), justify="right" if number else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(_plain, row))
    # A file or a pipe has no edge to fold at.
    Console(width=None if sys.stdout.isatty() else 1000).print("", table, "")


def scenario_lines(scenario: Scenario) -> Iterator[str]:
    """The lines that say what is about to be run, and which of it is synthetic."""
    horizon = scenario.horizon
    yield (
        f"{scenario.tables.name or scenario.source}: {counted(scenario.homes, 'home')}, "
        f"{counted(horizon.slots, 'slot')} of {horizon.slot_minutes} minutes from "
        f"{horizon.local_starts()[0]:%Y-%m-%d %H:%M} ({horizon.timezone})"
    )
    if scenario.is_synthetic:
        yield f"The homes are synthetic: built-in load shapes and devices, seed {scenario.seed}."
    if scenario.tables.supply.synthetic_prices:
        yield "The prices are synthetic."
    yield from (
        f"{note}." if note.startswith("Warning: ") else f"Note: {note}." for note in scenario.notes
    )


def show_round(demand: Demand) -> None:
    """Print a line for a round: for each early one, and for ever fewer of the later ones."""
    if demand.round > 40 and demand.round % 10 ** (len(str(demand.round - 1)) - 1):
        return
    over = f"  over the limit by {demand.overload_kw:.3g} kW" if demand.overload_kw else ""
    is_first = demand.round == 1 and demand.gap_target is not None
    target = f"  (the target is a gap of {demand.gap_target:.2%})" if is_first else ""
    say(
        f"round {demand.round:3}  gap {percent(demand.gap):>8}  cost {amount(demand.objective):>9}"
        f"  peak {max(demand.load_kw):7,.1f} kW{over}{target}"
    )


def show_json(result: Result) -> None:
    """Print the result as one line of JSON."""
    print(result.model_dump_json(), flush=True)


def show_result(result: Result) -> None:
    """Print the plan beside its baselines, the verdict, and whatever fell short."""
    plans = [
        (label, plan.objective, plan.peak_kw, plan.overload_kw)
        for name, label in BASELINE_LABELS.items()
        if (plan := result.baselines.get(name))
    ]
    label = f"negotiated ({result.mechanism})"
    plans.append((label, result.objective, result.peak_kw, power_overload_kw(result)))
    show_table(
        ["plan", cost_heading(result.currency), "peak (kW)", "over limit (kW)"],
        [
            (label, amount(cost), f"{peak_kw:,.1f}", f"{over_kw:,.1f}" if over_kw else "-")
            for label, cost, peak_kw, over_kw in plans
        ],
    )
    show_network(result)
    say(verdict(result), style="bold green" if result.converged else "bold yellow")
    if figures := {key: each for key, each in result.details.items() if isinstance(each, float)}:
        say("; ".join(f"{key}: {amount(each)}" for key, each in figures.items()))
    for line in (*_incentives(result), *warnings(result)):
        say(line)
    if result.faults:
        say(f"Faults: {', '.join(f'{kind} {count:,}' for kind, count in result.faults.items())}.")


def show_network(result: Result) -> None:
    """Print what the AC power flow found and what the network costs, if there is one."""
    if result.network is not None:
        say(limits_text(result))
        show_table(*check_table(result))
        if text := location_text(result):
            say(text)


def _incentives(result: Result) -> Iterator[str]:
    """What the homes would gain by ignoring the plan, if that was worked out."""
    flexible = [home for home in result.homes.values() if home.devices]
    if not flexible or flexible[0].gain_by_ignoring is None:
        return
    gains = [home.gain_by_ignoring for home in flexible if home.gain_by_ignoring]
    under = f"Under {result.settlement} settlement"
    if not gains:
        yield f"{under}, no home would gain by ignoring the plan."
        return
    overloading = sum(bool(home.overload_by_ignoring_kw) for home in flexible)
    yield (
        f"{under}, {len(gains):,} of {counted(flexible, 'home')} with devices would gain by "
        f"ignoring the plan: {amount(sum(gains))} in all, and {amount(max(gains))} at most. "
        f"{overloading:,} of them would each break a shared limit."
    )


def verdict(result: Result) -> str:
    """How the run ended and what its certificate proves, in a sentence or two."""
    text = (
        f"{result.status} after {counted(result.rounds, 'round')} in {result.seconds:.1f} s: "
        f"{result.reason}."
    )
    if result.lower_bound is None or result.overloads:
        return f"{text} There is no certificate."
    which = " that keeps the linearised limits and their margins" * is_bound_linearised(result)
    text += f" No plan{which} costs under {amount(result.lower_bound)}"
    text += f": a gap of {percent(result.gap)}."
    if (bound := bound_without_margin(result)) is not None:
        text += f" With no margins, the bound is {amount(bound)}."
    return text


def warnings(result: Result) -> Iterator[str]:
    """One line for each kind of thing that fell short."""
    return (f"{heading}: {some(items)}." for heading, items in violations(result))


def _plain(text: str, style: str = "") -> Text:
    """A user's text may hold markup or escape codes, and neither may act."""
    return Text("".join(c if c.isprintable() or c == "\n" else " " for c in text), style)
