"""Numbers as people write them: either decimal mark, grouped digits, a unit beside them."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from gridparley.data.options import ask
from gridparley.data.units import find_currency, find_unit
from protocol.common.arrays import Floats

UNREADABLE = math.inf  # in place of a cell that is neither a number nor a mark for none
_NO_VALUE = re.compile(
    r"[-–—?.*]*|n[/. ]?[aevd]\.?|nan|null|none|nil|missing|unknown|unavailable|#.{2,12}", re.I
)
_NUMBER = re.compile(
    r"(?P<sign>[-+(]?)(?P<before>[€£$]?) ?(?P<inner_sign>-?)"
    r"(?P<digits>[.,]?\d(?:[\d.,'’ ]*\d)?\.?)(?P<exponent>[eE][-+]?\d+)?\)? ?(?P<after>\D{0,15})"
)
_MARKS = {"point": (".", ","), "comma": (",", ".")}
_WELL_FORMED = {
    mark: re.compile(rf"(?:\d*|[1-9]\d{{0,2}}(?:[{group}'’ ]\d{{3}})+)(?:[{decimal}]\d*)?")
    for mark, (decimal, group) in _MARKS.items()
}


class TypedNumber(str):
    """The text of a cell that a file stores as a number, so its point is a decimal point."""


def typed_number(value: float) -> str:
    """A stored number as text. A whole one has no decimals, as it may count hours or homes."""
    return str(int(value)) if value.is_integer() and abs(value) < 1e19 else TypedNumber(value)


def is_blank(cell: str) -> bool:
    """Whether a cell is empty or holds a mark for no value, such as n/a."""
    return _NO_VALUE.fullmatch(cell.strip()) is not None


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark, perhaps beside a unit."""
    match = _match(cell)
    return match is not None and bool(_fitting_marks(match))


def unit_beside(cell: str) -> str:
    """The unit or currency that is written in a cell with its number."""
    match = _match(cell)
    return match["before"] + match["after"] if match else ""


def _match(cell: str) -> re.Match[str] | None:
    text = unicodedata.normalize("NFKC", cell[:80]).strip().replace("−", "-").replace("–", "-")
    match = _NUMBER.fullmatch(text.removeprefix("'"))
    if match and (after := match["after"]) and not (find_unit(after) or find_currency(after)):
        return None
    return match


def _fitting_marks(match: re.Match[str]) -> list[str]:
    return [mark for mark, form in _WELL_FORMED.items() if form.fullmatch(match["digits"])]


class NumberReader:
    """Reads one file's numbers. The first cells that settle the decimal mark settle it for all."""

    def __init__(self, mark: str | None, usual_mark: str | None) -> None:
        self.mark = mark
        self._usual_mark = usual_mark
        self._units: set[object] = set()

    def learn(self, cells: Iterable[str]) -> None:
        """Settle the decimal mark from these cells, if it is open and they show it."""
        if self.mark:
            return
        written = {cell for cell in cells if type(cell) is not TypedNumber}
        fits = [_fitting_marks(match) for match in map(_match, written) if match]
        commas, points = fits.count(["comma"]), fits.count(["point"])
        if commas or points:
            self.mark = "comma" if commas > points else "point"

    def read(self, cells: Sequence[str]) -> Floats:
        """NaN where a cell has no value, `UNREADABLE` where it has something else."""
        self.learn(cells)
        if self.mark == "point" or (self.mark and TypedNumber not in map(type, cells)):
            with suppress(ValueError):
                return self._read_plain(cells)
        known = {cell: self._read_one(cell) for cell in dict.fromkeys(cells)}
        return np.fromiter(map(known.__getitem__, cells), float, len(cells))

    def _read_plain(self, cells: Sequence[str]) -> Floats:
        plain = cells
        if self.mark == "comma":
            plain = [cell.replace(".", "!").replace(",", ".") for cell in cells]
        if "" in plain:
            plain = [cell or "nan" for cell in plain]
        return np.fromiter(map(float, plain), float, len(plain))

    def _read_one(self, cell: str) -> float:
        if self.mark == "point" or type(cell) is TypedNumber:
            with suppress(ValueError):
                return float(cell)
        if not (match := _match(cell)):
            return math.nan if is_blank(cell) else UNREADABLE
        if beside := match["before"] + match["after"]:
            self._units.add(find_unit(beside) or find_currency(beside))
        mark = self.mark or self._unsettled_mark(match["digits"])
        if len(self._units) > 1 or mark not in _fitting_marks(match):
            return UNREADABLE
        digits = re.sub(f"[{_MARKS[mark][1]}'’ ]", "", match["digits"]).replace(",", ".")
        size = float(digits + (match["exponent"] or ""))
        return -size if match["sign"] in ("-", "(") or match["inner_sign"] else size

    def _unsettled_mark(self, digits: str) -> str:
        if not re.fullmatch(r"\d+[.,]\d{3}", digits):
            return "point"
        if self._usual_mark and _MARKS[self._usual_mark][0] in digits:
            return self._usual_mark
        mark, other = ("comma", "point") if "," in digits else ("point", "comma")
        raise ask(
            f"{digits} could have a decimal mark or a thousands mark, and no other value tells",
            "decimal",
            mark,
            f"If it means {re.sub('[.,]', '', digits)}, make that {other}",
        )
