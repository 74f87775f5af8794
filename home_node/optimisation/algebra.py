"""Variables, linear constraints and on/off rules, with no meaning attached to them yet."""

import numpy as np

from home_node.optimisation.program import Excess, IntegerRules, Matrix, Rows
from protocol.common.arrays import Floats, Ints

Numbers = float | Floats
Terms = list[tuple[Numbers, Ints]]


class Algebra:
    """Collects a mixed-integer programme. `Model` adds the words of a home to it."""

    def __init__(self) -> None:
        self._count = 0
        self._columns: list[Floats] = []  # rows of lower, upper, cost and uncontrolled
        self._rows: list[Rows] = []
        self._switching = IntegerRules()
        self._excesses: list[Excess] = []

    def variables(
        self,
        count: int,
        *,
        upper: Numbers,
        lower: Numbers = 0.0,
        cost: Numbers = 0.0,
        uncontrolled: Numbers = 0.0,
    ) -> Ints:
        """Add continuous variables, in a unit of the device's choice, and return their indices.

        Args:
            count: How many to add.
            upper: The most that each may be.
            lower: The least that each may be.
            cost: The home's own cost for each unit of a variable, in the currency of the prices.
            uncontrolled: Their values when nobody controls the device: the no-control baseline.
        """
        columns = np.empty((4, count))
        columns[0], columns[1], columns[2], columns[3] = lower, upper, cost, uncontrolled
        self._columns.append(columns)
        self._count += count
        return np.arange(self._count - count, self._count)

    def constrain(
        self, terms: Terms, *, at_least: Numbers = -np.inf, at_most: Numbers = np.inf
    ) -> None:
        """Add linear constraints: at_least <= the sum of factor * variable <= at_most.

        Args:
            terms: Pairs of (factor, variables). There is one constraint for each entry of the
                variables, or for each row if they are two-dimensional.
            at_least: The lower bound of each sum, in the unit of the terms.
            at_most: Its upper bound.
        """
        self._rows.append(_rows(terms, at_least, at_most))

    def equate(self, terms: Terms, value: Numbers = 0.0) -> None:
        """Make each sum of `terms`, as in `constrain`, equal to `value`."""
        self.constrain(terms, at_least=value, at_most=value)

    def total(self, variables: Ints, factor: float, *, upper: float, lower: float = 0.0) -> Ints:
        """Add and return one variable that equals `factor` times the sum of `variables`.

        `lower` and `upper` bound it. Powers in kW, with `slot_hours` as the factor, give kWh.
        """
        uncontrolled = factor * np.hstack(self._columns)[3, variables].sum()
        total = self.variables(1, lower=lower, upper=upper, uncontrolled=uncontrolled)
        self.equate([(-1.0, total), (factor, variables[None, :])])
        return total

    def excess(self, terms: Terms, *, above: Numbers, upper: Numbers, cost: Numbers = 0.0) -> Ints:
        """Add and return variables that equal how far each sum of `terms` lies above a threshold.

        Args:
            terms: As in `constrain`.
            above: The thresholds, in the unit of the terms. A sum below its own gives 0.
            upper: The most that each variable may be.
            cost: For each unit of a variable, in the currency of the prices; 0 or more.
        """
        sums = _rows(terms, above, np.inf)
        variables = self.variables(sums.matrix.height, upper=upper, cost=cost)
        self._exceed(variables, sums.matrix, sums.lower)
        return variables

    def one_of(self, variables: Ints) -> None:
        """Make each of `variables` 0 or 1. The device must constrain their sum to 1 or less."""
        self._switching.one_of.append(variables)

    def never_both(self, first: Ints, second: Ints) -> None:
        """Let at most one of `first[i]` and `second[i]` be above zero (complementarity)."""
        self._switching.never_both.append((first, second))
        upper = np.maximum(np.hstack([columns[1] for columns in self._columns]), 1e-9)
        self.cut([(1 / upper[first], first), (1 / upper[second], second)], at_most=1.0)

    def off_or_at_least(self, variables: Ints, least: float) -> None:
        """Make each of `variables` semi-continuous: 0, or at least `least` in their unit."""
        self._switching.off_or_at_least.append((variables, least))

    def cut(self, terms: Terms, *, at_most: Numbers) -> None:
        """Add a valid inequality: in every real plan, `terms` sum to at most `at_most`.

        It must follow from the on/off rules. It is optional, and only tightens the relaxed problem.
        """
        self._switching.cuts.append(_rows(terms, -np.inf, at_most))

    def _exceed(self, variables: Ints, matrix: Matrix, above: Floats) -> None:
        """Hold each variable at or above its row of matrix @ x - above."""
        self._excesses.append(Excess(variables, matrix, above))
        both = Matrix(
            np.concatenate([np.arange(matrix.height), matrix.rows]),
            np.concatenate([variables, matrix.columns]),
            np.concatenate([np.ones(matrix.height), -matrix.values]),
            matrix.height,
        )
        self._rows.append(Rows(both, -above, np.full(matrix.height, np.inf)))

    def _table(self) -> Floats:
        """Every variable's lower, upper, cost and uncontrolled, as rows that may be changed."""
        self._columns = [np.hstack(self._columns)]
        return self._columns[0]


def _rows(terms: Terms, at_least: Numbers, at_most: Numbers) -> Rows:
    ones = np.ones(len(terms[0][1]))
    if any(len(variables) != len(ones) for _, variables in terms):
        raise ValueError("each term of a constraint needs the same number of variables, or of rows")
    return Rows.of(terms, at_least * ones, at_most * ones)
