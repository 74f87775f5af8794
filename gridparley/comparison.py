"""Every fitting mechanism on one scenario, beside the baselines and the central optimum."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

from gridparley.central.solve import CentralSolution, solve_central
from gridparley.mechanism import DEFAULT_MECHANISM, Mechanism, find_mechanism, known_mechanisms
from gridparley.result import Baseline, Result
from gridparley.scenario.resolve import Scenario
from gridparley.testbed.run import RunOptions, prepare
from protocol.errors import InputError


@dataclass(frozen=True)
class Comparison:
    results: dict[str, Result]  # by mechanism
    central: CentralSolution
    skipped: dict[str, str]  # the mechanisms that do not fit, and why

    @property
    def baselines(self) -> dict[str, Baseline]:
        return next(iter(self.results.values())).baselines

    def to_json(self) -> dict[str, Any]:
        central, load_kw = self.central, self.central.load_kw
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
            "central": vars(central)
            | {
                "load_kw": None if load_kw is None else load_kw.tolist(),
                "peak_kw": None if load_kw is None else float(load_kw.max()),
            },
            "skipped": self.skipped,
        }


def compare(
    scenario: Scenario,
    also: Sequence[str | Mechanism] = (),
    on_start: Callable[[str], None] = lambda name: None,
    **options: Unpack[RunOptions],
) -> Comparison:
    """Run the known mechanisms, the scenario's own and those in `also`; then solve centrally."""
    table = scenario.tables.mechanism
    # Options under no name are meant for the default mechanism, and the others would refuse them.
    named = table.model_copy(update={"name": table.name or DEFAULT_MECHANISM})
    scenario = replace(scenario, tables=scenario.tables.model_copy(update={"mechanism": named}))
    wanted = [*known_mechanisms(), *filter(None, [table.name]), *also]
    runs, skipped = {}, {}
    for mechanism in map(find_mechanism, wanted):
        if misfit := mechanism.response.misfit(scenario.homes):
            skipped[mechanism.name] = misfit
        else:
            own: RunOptions = {**options, "mechanism": mechanism}
            runs[mechanism.name] = prepare(scenario, **own)
    if not runs:
        raise InputError(f"{scenario.source}: no mechanism fits: {next(iter(skipped.values()))}")
    results = {}
    for name, run in runs.items():
        on_start(name)
        results[name] = run.run()
    on_start("the central solve")
    return Comparison(results, solve_central(scenario), skipped)
