"""Expressions as nonlinear operations, each on affine functions of the variables and of others.

Sums and constant factors fold into those affine rows, and long products become balanced trees.
So the depth of the graph is that to which the model nests nonlinear functions.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from nmjax.ampl.operators import INTEGER_POWERS, compute

MOST_DEPTH = 100
"""Each level is compiled apart."""


class Graph(NamedTuple):
    """Its columns are the variables, and then the nodes."""

    matrix: Any  # SciPy's CSR. A row stands for `matrix[row] @ columns + constants[row]`.
    constants: np.ndarray
    depths: np.ndarray  # Of each column; 0 for a variable.
    kinds: np.ndarray  # Of each column, as a place in `names`.
    operands: np.ndarray  # Three rows for each column, of which its kind uses the first few.
    names: tuple[tuple[str, tuple[bool, ...]], ...]  # With whether each operand varies.


class _Product:
    """One that may get more factors, so that it has no nodes yet."""

    def __init__(self, scale: float, factors: list["Expression"]) -> None:
        self.scale, self.factors = scale, factors


Expression = float | int | list | _Product
"""A constant, a column, or a list of terms `(coefficient, expression)`. Each is used once."""


class GraphBuilder:
    """Each method takes time in proportion to its own operands, and none is recursive."""

    def __init__(self, variables: int) -> None:
        self._ends, self._columns = [0], list[int]()
        self._coefficients, self._constants = list[float](), list[float]()
        self._depths, self._kinds = [0] * variables, [0] * variables
        self._operands = [0] * (3 * variables)
        self._names: dict[tuple[str, tuple[bool, ...]], int] = {}

    def apply(self, name: str, operands: Sequence[Any]) -> Expression:
        """One of `operators`."""
        first, last = operands[0], operands[-1]
        if name == "add":
            return self.total([(1.0, operand) for operand in operands])
        if name == "multiply":
            return self._product(first, last)
        if name == "negative":
            return self._product(-1.0, first)
        if name == "subtract":
            return self.total([(1.0, first), (-1.0, last)])
        if name == "if" and type(first) is float:
            return operands[1] if first else last
        if name == "divide" and type(last) is float and last:
            return self._product(1 / last, first)
        if name == "power" and type(last) is float:
            if last in (0, 1):
                return first if last else 1.0
            if last in INTEGER_POWERS:
                return self._node(f"power {last:.0f}", [first])
        if name in ("minimum", "maximum", "logical_and", "logical_or"):
            return self._tree(name, operands)
        return self._node(name, operands)

    def total(self, terms: Iterable[tuple[float, Any]]) -> Expression:
        terms = [
            (c, self._closed(part)) if type(part) is _Product else (c, part) for c, part in terms
        ]
        if all(type(part) is float for _, part in terms):
            return sum((c * part for c, part in terms), 0.0)
        return terms

    def shared(self, expression: Expression) -> Expression:
        """The same, in a form that may be used many times."""
        terms, constant = self._terms(expression)
        if len(terms) > 1:
            return self._node("identity", [[*terms, (1.0, constant)]])
        return [*terms, (1.0, constant)] if terms else constant

    def row(self, expression: Expression) -> int:
        terms, constant = self._terms(expression)
        for coefficient, column in terms:
            self._coefficients.append(coefficient)
            self._columns.append(column)
        self._constants.append(constant)
        self._ends.append(len(self._columns))
        return len(self._constants) - 1

    def finished(self, rows: np.ndarray, columns: np.ndarray, coefficients: np.ndarray) -> Graph:
        """With further terms, added to rows that are no node's operands."""
        import scipy.sparse  # It is slow to load.

        shape = len(self._constants), len(self._depths)
        arrays = np.array(self._coefficients), np.array(self._columns, int), self._ends
        matrix = scipy.sparse.csr_array(arrays, shape)
        matrix.sum_duplicates()
        return Graph(
            matrix + scipy.sparse.csr_array((coefficients, (rows, columns)), shape),
            np.array(self._constants),
            np.array(self._depths),
            np.array(self._kinds),
            np.array(self._operands).reshape(-1, 3),
            tuple(self._names),
        )

    def _terms(self, expression: Expression) -> tuple[list[tuple[float, int]], float]:
        """Coefficients with their columns, and the constant."""
        if type(expression) is int:
            return [(1.0, expression)], 0.0
        terms, constant, left = [], 0.0, [(1.0, self._closed(expression))]
        while left:
            scale, part = left.pop()
            if type(part) is int:
                terms.append((scale, part))
            elif type(part) is float:
                constant += scale * part
            else:
                left += [(scale * coefficient, inner) for coefficient, inner in part]
        return terms, constant

    def _product(self, first: Any, second: Any) -> Expression:
        if type(first) is float and type(second) is float:
            return first * second
        first, second = _as_product(first), _as_product(second)
        if len(first.factors) < len(second.factors):
            first, second = second, first
        first.scale *= second.scale
        first.factors += second.factors
        return first

    def _closed(self, expression: Any) -> Any:
        if type(expression) is not _Product:
            return expression
        return [(expression.scale, self._tree("multiply", expression.factors))]

    def _tree(self, name: str, operands: Sequence[Expression]) -> Expression:
        while len(operands) > 1:
            pairs = [operands[at : at + 2] for at in range(0, len(operands), 2)]
            operands = [self._node(name, pair) if len(pair) == 2 else pair[0] for pair in pairs]
        return operands[0]

    def _node(self, name: str, operands: Sequence[Any]) -> Expression:
        varies = tuple(type(operand) is not float for operand in operands)
        if not any(varies):
            with np.errstate(all="ignore"):
                return float(compute(np, name, *map(np.float64, operands)))
        operands = [*map(self._closed, operands)]
        before = len(self._columns)
        rows = [*map(self.row, operands)]
        depth = 1 + max(map(self._depths.__getitem__, self._columns[before:]))
        if depth > MOST_DEPTH:
            raise ValueError(
                f"Nonlinear operations are nested more than {MOST_DEPTH} deep. Give the stages of "
                "the recursion variables and equalities of their own."
            )
        self._depths.append(depth)
        self._kinds.append(self._names.setdefault((name, varies), len(self._names)))
        self._operands += (*rows, 0, 0)[:3]
        return len(self._depths) - 1


def _as_product(expression: Expression) -> _Product:
    if isinstance(expression, _Product):
        return expression
    return _Product(expression, []) if type(expression) is float else _Product(1.0, [expression])
