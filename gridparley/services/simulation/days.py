"""`run_days`, under either kind of control. It stands here, as live control needs the services."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol, Unpack

from gridparley.scenario.resolve import Scenario
from gridparley.testbed.days.result import Day, DaysResult
from gridparley.testbed.days.roll import RollingRun
from gridparley.testbed.days.span import checked_days
from gridparley.testbed.layout import EMBEDDED, MEMORY, ControlMode
from gridparley.testbed.run import RunOptions, check_names
from protocol.common.errors import InputError


class PreparedDays(Protocol):
    """A run of several days whose input has been checked."""

    @property
    def scenario(self) -> Scenario:
        """The scenario, with the notes that a run of this length adds."""

    def run(self, *, on_day: Callable[[Day], None] = ...) -> DaysResult:
        """Run the days in turn, and call `on_day` after each."""


def run_days(
    scenario: Scenario,
    days: int,
    *,
    warm: bool = True,
    control: ControlMode | str = "plan",
    **options: Unpack[RunOptions],
) -> DaysResult:
    """Roll a one-day scenario forward: plan on forecasts, and pay by the meters.

    Args:
        scenario: The homes and the supply. Its horizon must be one day long.
        days: The number of days, from 1 to 1,000.
        warm: Whether each negotiation starts from the last one's result.
        control: With `plan`, the devices keep to one plan a day, which is a quick estimate. With
            `live`, the field's own home and utility services run them in virtual time.
        **options: `mechanism`, `broker`, `max_rounds`, `gap`, `workers`, `connection`, `after`,
            `on_round` and `metrics_port`, as for `run`. Live control takes only `mechanism`,
            `max_rounds`, `gap` and `on_round`.

    Raises:
        InputError: An option is wrong, the data files end before the last day does, or a device
            cannot be controlled live.
    """
    return prepare_days(scenario, days, warm=warm, control=control, **options).run()


def prepare_days(
    scenario: Scenario,
    days: int,
    *,
    warm: bool = True,
    control: ControlMode | str = "plan",
    **options: Unpack[RunOptions],
) -> PreparedDays:
    """Check the arguments of `run_days`, and the files, before any day runs."""
    check_names(options)
    if control not in list(ControlMode):
        raise InputError(f"control is {control!r}; use plan or live")
    scenario, horizons = checked_days(scenario, days)
    if control == ControlMode.PLAN:
        return RollingRun(scenario, horizons, options, warm=warm)
    # The field's services are slow to import, and a plain run needs none of them.
    from gridparley.services.simulation.live_run import LiveRun

    _check_live_options(options, warm)
    notes = [note for note in scenario.notes if note not in scenario.planning_notes()]
    population = scenario.tables.population
    if population and population.ev and not (scenario.behaviour and scenario.behaviour.sessions):
        notes.append(
            "each drawn car comes at the same time every day; for sessions like real ones, give "
            "[population] synthetic_sessions = true, or an ev_sessions_file"
        )
    return LiveRun(replace(scenario, notes=notes), horizons, options)


def _check_live_options(options: RunOptions, warm: bool) -> None:
    given = {
        "broker": options.get("broker", MEMORY) not in (MEMORY, EMBEDDED),
        "workers": options.get("workers") not in (None, 1),
        "connection": options.get("connection") not in (None, "home"),
        "after": options.get("after") is not None,
        "metrics_port": options.get("metrics_port") is not None,
        "warm": not warm,
    }
    if unused := [name for name, is_given in given.items() if is_given]:
        raise InputError(
            f"live control runs in one process and in virtual time, so it cannot take "
            f"{unused[0].replace('_', '-')}; leave that out. For full homes on a real broker, "
            "use `gridparley fleet --control live`"
        )
