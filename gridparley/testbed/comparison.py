"""Every fitting mechanism on one scenario, beside the baselines and the central optimum."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

from gridparley.formatting import amount, cost_heading, percent
from gridparley.mechanism import DEFAULT_MECHANISM, Mechanism, distinct_mechanisms, known_mechanisms
from gridparley.result import Baseline, Result
from gridparley.scenario.resolve import Scenario
from gridparley.testbed.central.solve import CentralSolution, solve_central
from gridparley.testbed.layout import MEMORY
from gridparley.testbed.run import RunOptions, prepare, task_for
from protocol.common.errors import InputError


@dataclass(frozen=True)
class Comparison:
    """What `compare` returns.

    Attributes:
        results: The result of each mechanism that ran, by its name.
        central: The central solve, which knows every home and is the reference for the optimum.
        skipped: Why each mechanism that does not fit these homes was left out, by its name.
    """

    results: dict[str, Result]
    central: CentralSolution
    skipped: dict[str, str]

    @property
    def baselines(self) -> dict[str, Baseline]:
        """The plans with no control and with the wholesale price alone, by name."""
        return next(iter(self.results.values())).baselines

    def table(self) -> tuple[list[str], list[list[str]]]:
        """Headings and rows, as people read them."""
        cost = cost_heading(next(iter(self.results.values())).currency)
        headings = ["plan", "status", "rounds", cost, "peak (kW)", "gap", "above optimum"]
        return headings, list(self._rows())

    def _rows(self) -> Iterator[list[str]]:
        central = self.central

        def figures(objective: float, peak_kw: float, gap: float | None = None) -> list[str]:
            shares = [gap, central.above(objective)]
            return [amount(objective), f"{peak_kw:,.1f}", *map(percent, shares)]

        def is_unsafe(result: Result, name: str) -> bool:
            return result.network is not None and not result.network.checks[name].passes

        for name, plan in self.baselines.items():
            is_over = plan.overload_kw or is_unsafe(next(iter(self.results.values())), name)
            status = "over limit" if is_over else ""
            yield [name.replace("_", " "), status, "", *figures(plan.objective, plan.peak_kw)]
        for name, result in self.results.items():
            status = "over limit" if result.overloads else result.status
            if not result.overloads and is_unsafe(result, "plan"):
                status += ", unsafe"
            known = figures(
                result.objective, result.peak_kw, None if result.overloads else result.gap
            )
            yield [name, status, str(result.rounds), *known]
        if central.objective is None or central.load_kw is None:
            yield ["central", central.status]
        else:
            known = figures(central.objective, central.load_kw.max())
            yield ["central", central.status, "", *known]

    def to_json(self) -> dict[str, Any]:
        """The comparison as the `result.json` that `compare --out` writes."""
        central = self.central
        return {
            "version": 1,
            "mechanisms": {
                name: result.model_dump(mode="json", exclude={"homes", "baselines", "history"})
                | {"above_optimum": central.above(result.objective)}
                for name, result in self.results.items()
            },
            "baselines": {
                name: plan.model_dump(mode="json") for name, plan in self.baselines.items()
            },
            "central": central.to_json(),
            "skipped": self.skipped,
        }


def compare(
    scenario: Scenario,
    also: Sequence[str | Mechanism] = (),
    on_start: Callable[[str], None] = lambda name: None,
    **options: Unpack[RunOptions],
) -> Comparison:
    """Run every known mechanism that fits a scenario, and then solve it centrally.

    Args:
        scenario: The homes and the supply. Its own mechanism runs too.
        also: Further mechanisms, as names, `path.py:Name` or `Mechanism` objects.
        on_start: Called with the name of each mechanism just before it runs.
        **options: The options of `run`: `broker`, `max_rounds`, `gap`, `workers`, `connection`,
            `after`, `on_round` and `metrics_port`. The broker is `memory` unless another is
            given, and `mechanism` is ignored.

    Raises:
        InputError: No mechanism fits the homes, or an option is wrong.
    """
    scenario, mechanisms, skipped = fitting_mechanisms(scenario, also)
    runs = {}
    for name, mechanism in mechanisms.items():
        own: RunOptions = {"broker": MEMORY, **options, "mechanism": mechanism}
        runs[name] = prepare(scenario, **own)
    results = {}
    for name, run in runs.items():
        on_start(name)
        results[name] = run.run()
    on_start("the central solve")
    return Comparison(results, solve_central(scenario), skipped)


def fitting_mechanisms(
    scenario: Scenario, also: Sequence[str | Mechanism], *, is_live: bool = False
) -> tuple[Scenario, dict[str, Mechanism], dict[str, str]]:
    """The scenario to run them on, the mechanisms that fit it, and why the others do not."""
    table = scenario.tables.mechanism
    # Options under no name are meant for the default mechanism, and the others would refuse them.
    named = table.model_copy(update={"name": table.name or DEFAULT_MECHANISM})
    scenario = replace(scenario, tables=scenario.tables.model_copy(update={"mechanism": named}))
    wanted = [*known_mechanisms(), *filter(None, [table.name]), *also]
    fitting, skipped = {}, {}
    for name, mechanism in distinct_mechanisms(wanted).items():
        if misfit := mechanism.response.misfit(scenario.homes):
            skipped[name] = misfit
        elif is_live and task_for(scenario, mechanism=mechanism)[1].rule.simulates_time:
            skipped[name] = "it plays simulated slots or days, so it cannot be run live"
        else:
            fitting[name] = mechanism
    if not fitting:
        raise InputError(f"{scenario.source}: no mechanism fits: {next(iter(skipped.values()))}")
    return scenario, fitting, skipped
