"""The finished runs of a sweep, on disk, so that it can go on after any interruption.

The first line says which sweep it is, and each further line is a run.
"""

import json
from contextlib import suppress
from pathlib import Path

from pydantic import BaseModel, ValidationError

from gridparley.experiments.figures import MeteredFigures, NetworkFigures
from gridparley.output_files import write_text, writing
from gridparley.report.folder import REPORT
from gridparley.result import Result
from gridparley.sweep.design import Design
from gridparley.testbed.days.result import DaysResult
from protocol.common.errors import InputError

JOURNAL, TABLE, PAIRS, PLOT = "journal.jsonl", "sweep.csv", "pairs.csv", "sweep.png"
_VERSION = 1


class RunFigures(BaseModel):
    """One run's figures, in the order of the table's columns."""

    cell: int
    seed: int
    status: str
    rounds: int
    objective: float
    peak_kw: float
    overload_kw: float
    lower_bound: float | None
    gap: float | None
    shortfall_kwh: float
    no_control_objective: float
    no_control_peak_kw: float
    price_only_objective: float | None  # live control has no such baseline
    price_only_peak_kw: float | None
    messages: int
    bytes: int
    seconds: float
    metered: MeteredFigures | None = None  # of a run of several days
    network: NetworkFigures | None = None  # of the plan

    @classmethod
    def of(cls, cell: int, seed: int, result: Result) -> "RunFigures":
        """The figures of the run of cell number `cell` with `seed`."""
        devices = (device for home in result.homes.values() for device in home.devices)
        fields = {name: getattr(result, name, None) for name in cls.model_fields}
        fields |= {"cell": cell, "seed": seed, "network": NetworkFigures.of(result)}
        fields["shortfall_kwh"] = sum(device.shortfall_kwh for device in devices)
        for name, plan in result.baselines.items():
            fields |= {f"{name}_objective": plan.objective, f"{name}_peak_kw": plan.peak_kw}
        if isinstance(result, DaysResult):
            fields["metered"] = MeteredFigures.of(result)
        return cls.model_validate(fields)

    def columns(self) -> dict[str, object]:
        """The run's part of its row in the table."""
        metered = self.metered.model_dump() if self.metered else {}
        own = self.model_dump(exclude={"cell", "metered", "network"})
        own |= self.network.model_dump() if self.network else {}
        return own | {f"metered_{name}": value for name, value in metered.items()}


class Journal:
    """The runs that are done, in `outcomes` by their cell's number and their seed."""

    def __init__(self, folder: Path, design: Design) -> None:
        """Begin one, or take up that of the same sweep. It may have had other seeds."""
        self._path = path = folder / JOURNAL
        self.outcomes: dict[tuple[int, int], RunFigures] = {}
        head = json.dumps({"version": _VERSION, "fingerprint": design.fingerprint})
        with writing(folder):
            if not path.exists():
                if taken := [
                    name for name in (TABLE, PAIRS, PLOT, REPORT) if (folder / name).exists()
                ]:
                    raise InputError(
                        f"{folder / taken[0]}: it would be overwritten; give --out another folder"
                    )
                write_text(path, head)
            first, *lines = path.read_text("utf-8-sig", errors="replace").splitlines() or [""]
        if first != head:
            raise InputError(
                f"{folder}: it holds another sweep (the mechanisms, values, scenario, its files or "
                "gridparley's version differ); give --out another folder, or delete this one"
            )
        for line in lines:
            # A line that a kill cut short is only a run to do again.
            with suppress(ValidationError):
                self._remember(RunFigures.model_validate_json(line))

    def add(self, outcome: RunFigures) -> None:
        """Keep a finished run."""
        with writing(self._path), self._path.open("a", encoding="utf-8") as file:
            file.write(f"\n{outcome.model_dump_json(exclude_defaults=True)}")
        self._remember(outcome)

    def _remember(self, outcome: RunFigures) -> None:
        self.outcomes[outcome.cell, outcome.seed] = outcome
