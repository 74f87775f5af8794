"""What the series option asks of a table, and the questions that it leaves open."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from gridparley.data import meaning, words
from gridparley.data.options import (
    QuestionError,
    ReadOptions,
    ask,
    find_series,
    remedy,
    which_series,
)
from gridparley.data.readings import LoneRegisterDoubt
from gridparley.data.tables.publishers import Publisher
from gridparley.data.tables.table import Table

EVERY_SERIES = "all"


@dataclass
class SeriesRequest:
    """Each comma-separated term of the option picks a column, or rows by a label.

    `terms` holds those that are not used yet, and `chosen` the names of what was picked.
    """

    table: Table
    publisher: Publisher
    options: ReadOptions
    notes: list[str]
    chosen: list[str] = field(default_factory=list)
    available: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        asked = self.options.series or ""
        other_names = self.publisher.aliases.get(words.squeeze(asked), ())
        asked = next((name for name in other_names if find_series(name, self.table.header)), asked)
        whole = "," not in asked or find_series(asked, self.table.header)
        self._given = [
            term.strip() for term in ([asked] if whole else asked.split(",")) if term.strip()
        ]
        self.terms = [term for term in self._given if term.lower() != EVERY_SERIES]
        self.every = len(self.terms) < len(self._given)

    def leave_out(self, names: Sequence[str]) -> None:
        """Note the series that are no home's electricity."""
        if names:
            listed = words.listing(names)
            self.notes.append(f"Left out, as not a home's electricity: {listed} (option series).")

    def doubt_if_a_register(self, name: str, others: Sequence[str]) -> None:
        """Warn if the series that was asked for is only a share of the home's consumption."""
        for alike in (meaning.are_registers, meaning.are_phases):
            if fellows := [other for other in others if alike([name, other])]:
                advice = remedy("series", self._answer([name, *fellows]))
                problem = f"{words.quote(name)} is only one of the meter's registers or phases"
                self.notes.append(LoneRegisterDoubt(f"{problem}; for all of them, {advice}."))
                return

    def question(
        self, names: Sequence[str], *, addable: bool, may_be_homes: bool, in_turns: bool = False
    ) -> QuestionError:
        """Ask which of the names is meant. For shares of one home, the answer is their sum."""
        other = remedy("series", self._answer([EVERY_SERIES]))
        otherwise = f"If each is a home, {other}" if may_be_homes else ""
        listed = words.listing(names)
        if addable and (self.publisher.one_home or meaning.are_registers(names)):
            return QuestionError(
                f"The registers {listed}", "series", self._answer(names), certain=True
            )
        if in_turns:
            problem = f"{listed} count in turns, like tariff registers, which are to be added"
            hint = f"If one is export, name the other. {otherwise}".strip()
            return QuestionError(problem, "series", self._answer(names), hint)
        if addable and meaning.are_phases(names):
            problem = f"{listed} look like one meter's phases, which are to be added"
            return QuestionError(problem, "series", self._answer(names), otherwise)
        problem = which_series(names, self.options.series if self.terms else None).problem
        hints = [otherwise]
        if addable:
            names = meaning.likeliest_first(names)
            check = "That is a guess, so name the one that is the home's consumption"
            hints = [check, otherwise, "To add some, join their names with ' + '"]
        return ask(problem, "series", self._answer(names[:1]), ". ".join(filter(None, hints)))

    def _answer(self, names: Sequence[str]) -> str:
        """The option that adds these names, with the terms that still narrow something else."""
        used = [
            term for term in self._given if term not in self.terms and not find_series(term, names)
        ]
        return " + ".join(", ".join([*used, name]) for name in names)
