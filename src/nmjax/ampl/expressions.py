"""Reading an expression, which a .nl file has in prefix notation, with one token to a line."""

from nmjax.ampl.graph import Expression, GraphBuilder
from nmjax.ampl.lines import Lines, index, integer, number
from nmjax.ampl.operators import OPCODES, PIECEWISE_LINEAR

EXTERNAL_FUNCTIONS = (
    "The model calls an external function, which JAX cannot differentiate. Write it as a formula."
)


class ExpressionReader:
    def __init__(self, lines: Lines, variables: int, defined: int) -> None:
        self.graph, self._lines = GraphBuilder(variables), lines
        self._variables, self._count = variables, variables + defined
        self._defined: dict[int, Expression] = {}

    def define(self, text: str, terms: int) -> None:
        """Read a defined variable: some linear terms, and an expression."""
        place = index(text, self._count, "variable")
        if place < self._variables or place in self._defined:
            raise ValueError(f"Variable {place} exists already, and cannot be defined.")
        columns, coefficients = self._lines.pairs(terms, self._count, "variable")
        linear = zip(coefficients, map(self._variable, columns), strict=True)
        self._defined[place] = self.graph.shared(self.graph.total([*linear, (1.0, self.read())]))

    def read(self) -> Expression:
        # For each operation that waits: its name and arity, its operands so far, and its guard.
        waiting: list[tuple[str, int, list[Expression], Expression]] = []
        # Where the present branch of an `if` is taken. Elsewhere its variables are replaced by 1,
        # or the NaN slope of a branch that is not taken would reach their derivatives.
        guard: Expression = 1.0
        graph, value = self.graph, guard
        while True:
            token = self._lines.next()
            if token[0] != "o":
                value = self._leaf(token, guard)
            elif (code := integer(token[1:])) == PIECEWISE_LINEAR:
                value = self._piecewise_linear(guard)
            else:
                waiting.append((*self._operation(code), [], guard))
                continue
            while waiting:
                name, arity, operands, guard = waiting[-1]
                operands.append(value)
                if len(operands) == arity:
                    value = graph.apply(name, waiting.pop()[2])
                    continue
                if name == "if":
                    taken = operands[0] = graph.shared(operands[0])
                    if len(operands) == 2:
                        taken = graph.apply("logical_not", [taken])
                    nested = type(guard) is not float
                    guard = graph.apply("logical_and", [guard, taken]) if nested else taken
                break
            else:
                return value

    def _operation(self, code: int) -> tuple[str, int]:
        if code not in OPCODES:
            raise ValueError(
                f"The operator o{code} is not supported. Constraints on counts, `alldiff`, "
                "`precision` and strings need a solver for discrete models."
            )
        name, arity = OPCODES[code]
        if not (arity := arity or integer(self._lines.next())):
            raise ValueError(f"The operator o{code} has no operands.")
        return name, arity

    def _leaf(self, token: str, guard: Expression) -> Expression:
        if token[0] == "v":
            value = self._variable(index(token[1:], self._count, "variable"))
            return value if type(guard) is float else self.graph.apply("if", [guard, value, 1.0])
        if token[0] in "fh":
            raise ValueError(EXTERNAL_FUNCTIONS)
        return _constant(token)

    def _variable(self, place: int) -> Expression:
        if place < self._variables:
            return place
        if place not in self._defined:
            raise ValueError(f"Variable {place} is used before it is defined.")
        return self._defined[place]

    def _piecewise_linear(self, guard: Expression) -> Expression:
        """Slopes alternate with breakpoints, and a variable follows. The term is 0 at 0."""
        if not (count := integer(self._lines.next())):
            raise ValueError("A piecewise linear term has no slopes.")
        numbers = [_constant(self._lines.next()) for _ in range(2 * count - 1)]
        slopes, variable = numbers[::2], self._leaf(self._lines.next(), guard)
        terms = [(slopes[0], variable)]
        for before, kink, after in zip(slopes, numbers[1::2], slopes[1:], strict=False):
            beyond = self.graph.apply("maximum", [variable, kink])
            terms += [(after - before, beyond), (before - after, max(kink, 0.0))]
        return self.graph.total(terms)


def _constant(token: str) -> float:
    if token[0] not in "nsl":
        raise ValueError(f"{token[:40]!r} stands where an expression should go on.")
    return number(token[1:], finite=False)
