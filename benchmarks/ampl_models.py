"""A reader for as much of the AMPL language as the small models of MacMPEC use.

The language is that of Fourer, Gay and Kernighan (2003), "AMPL: A Modeling Language for
Mathematical Programming". Expressions become CasADi's. Anything else raises `NotImplementedError`.
"""

import itertools
import math
import operator
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import casadi

Scope = dict[str, Any]
Expression = Callable[[Scope], Any]
Indexing = Callable[[Scope], Iterator[tuple[tuple, Scope]]]

_NUMBER = r"(?:\d+\.(?!\.)\d*|\.\d+|\d+)(?:[eE][-+]?\d+)?"
_TOKEN = re.compile(rf"{_NUMBER}|\w+|'\w*'|:=|<=|>=|==|!=|\.\.|\*\*|\S")
_COMMENT = re.compile(r"#[^\n]*|/\*.*?\*/", re.DOTALL)
_LEVELS: list[dict[str, Callable[[Any, Any], Any]]] = [
    {"..": lambda first, last: range(int(first), int(last) + 1)},
    {"+": operator.add, "-": operator.sub},
    {"*": operator.mul, "/": operator.truediv},
]
_FUNCTIONS = {name: getattr(casadi, name) for name in ("exp", "log", "sqrt", "sin", "cos")}
_FUNCTIONS |= {"abs": casadi.fabs, "min": min, "max": max}


class Side(NamedTuple):
    lower: float
    body: Any
    upper: float


class Entity:
    """A parameter or a variable."""

    def __init__(
        self, indexing: Indexing, attributes: dict[str, Expression], is_variable: bool
    ) -> None:
        self.indexing, self.attributes, self.is_variable = indexing, attributes, is_variable
        self.data: dict[tuple, float] = {}
        self.symbols: dict[tuple, Any] = {}

    def attribute(self, key: tuple, *names: str, otherwise: Any = None) -> Any:
        for name in filter(self.attributes.get, names):
            return self.attributes[name](next(s for k, s in self.indexing({}) if k == key))
        return otherwise

    def value(self, key: tuple) -> Any:
        """Of a parameter, or the start of a variable."""
        if key in self.data:
            return self.data[key]
        return self.attribute(key, ":=", "=", "default", otherwise=0.0)

    def __getitem__(self, key: tuple) -> Any:
        if not self.is_variable or "=" in self.attributes:
            return self.value(key)
        return self.symbols.setdefault(key, casadi.SX.sym("x"))


class Model:
    def __init__(self, model: str, data: str = "") -> None:
        self.entities: dict[str, Entity] = {}
        self.sets: dict[str, Expression] = {}
        self._objectives: list[tuple[int, Expression]] = []
        self._constraints: list[tuple[Indexing, list[Callable[[Scope], Side]]]] = []
        self._in_data = False
        for statement in _COMMENT.sub("", f"{model}\n;data;{data}").split(";"):
            self._tokens = [*_TOKEN.findall(re.sub(r"subject\s+to|s\.t\.", "", statement)), ";"]
            self._tokens.reverse()
            self._statement()
            self._expect(";")

    def variables(self) -> Iterator[tuple[Side, float]]:
        """Each with its bounds, and its start."""
        for entity in self.entities.values():
            if entity.is_variable and "=" not in entity.attributes:
                for key, _ in entity.indexing({}):
                    lower = entity.attribute(key, ">=", otherwise=-math.inf)
                    upper = entity.attribute(key, "<=", otherwise=math.inf)
                    yield Side(lower, entity[key], upper), entity.value(key)

    def objective(self) -> tuple[int, Any]:
        """The first one, with -1 if it is to be maximised."""
        sign, expression = self._objectives[0]
        return sign, expression({})

    def constraints(self) -> Iterator[list[Side]]:
        """Each has one side, or two that complement each other."""
        for indexing, sides in self._constraints:
            yield from ([side(scope) for side in sides] for _, scope in indexing({}))

    def _take(self, *wanted: str) -> str | None:
        return self._tokens.pop() if self._tokens[-1] in wanted else None

    def _expect(self, token: str) -> None:
        if not self._take(token):
            raise NotImplementedError(f"{token!r} was expected, not {self._tokens[:-6:-1]}")

    def _statement(self) -> None:
        if self._tokens == [";"]:
            return
        word = self._tokens.pop()
        if word == "data":
            self._in_data = True
        elif word == "let":
            indexing, entity = self._indexing(), self.entities[self._tokens.pop()]
            key = self._subscript()
            self._expect(":=")
            value = self._expression()
            entity.data.update({key(scope): value(scope) for _, scope in indexing({})})
        elif word == "param" and self._in_data:
            self._table()
        elif word == "set":
            name = self._tokens.pop()
            if self._take(":=", "="):
                self.sets[name] = self._set()
        elif word in ("param", "var"):
            name, indexing, attributes = self._tokens.pop(), self._indexing(), {}
            while kind := self._take(",", "integer", ">=", "<=", ">", ":=", "=", "default"):
                if kind == "integer" and word == "var":
                    raise NotImplementedError("an integer variable")
                if kind not in (",", "integer"):
                    attributes[kind] = self._expression()
            self.entities[name] = Entity(indexing, attributes, word == "var")
        elif word in ("minimize", "maximize"):
            self._tokens.pop()
            self._expect(":")
            self._objectives.append((1 if word == "minimize" else -1, self._expression()))
        else:
            indexing = self._indexing()
            self._expect(":")
            sides = [self._side()]
            if self._take("complements"):
                sides.append(self._side())
            self._constraints.append((indexing, sides))

    def _table(self) -> None:
        """Lists and tables of data."""

        def cells() -> Iterator[float | None]:
            while self._tokens[-1] not in (";", ":", ":="):
                sign, token = -1 if self._take("-", "+") == "-" else 1, self._tokens.pop()
                if token != ",":
                    yield None if token == "." else sign * float(token)

        def store(targets: list[tuple[Entity, tuple]], width: int) -> None:
            self._expect(":=")
            for row in zip(*[cells()] * (width + len(targets)), strict=True):
                for (entity, column), value in zip(targets, row[width:], strict=True):
                    if value is not None:
                        entity.data[row[:width] + column] = value

        self._take(":")
        named = []
        while name := self._take(",", *self.entities):
            named += [self.entities[name]] if name != "," else []
        if self._tokens[-1] != ":":
            store([(entity, ()) for entity in named], len(next(named[0].indexing({}))[0]))
        while self._take(":"):
            store([(named[0], (column,)) for column in cells()], 1)

    def _side(self) -> Callable[[Scope], Side]:
        terms, signs = [self._expression()], []
        while sign := self._take("<=", ">=", "=", "=="):
            terms.append(self._expression())
            signs.append(sign)

        def side(scope: Scope) -> Side:
            values = [term(scope) for term in terms][:: -1 if ">=" in signs else 1]
            if len(values) != 2:
                return Side(*values) if signs else Side(-math.inf, values[0], math.inf)
            return Side(0.0, values[1] - values[0], math.inf if signs[0][0] != "=" else 0.0)

        return side

    def _set(self) -> Expression:
        if self._take("{"):
            inner = self._set()
            self._expect("}")
            return inner
        if name := self._take(*self.sets):
            return self.sets[name]
        return self._expression()

    def _indexing(self) -> Indexing:
        parts = []
        if self._take("{"):
            while not parts or self._take(","):
                dummy = self._tokens.pop() if self._tokens[-2] == "in" else None
                self._take("in")
                parts.append((dummy, self._set()))
            self._expect("}")

        def members(scope: Scope) -> Iterator[tuple[tuple, Scope]]:
            for key in itertools.product(*(values(scope) for _, values in parts)):
                yield key, scope | {part[0]: value for part, value in zip(parts, key, strict=True)}

        return members

    def _listed(self, closing: str) -> Callable[[Scope], tuple]:
        entries = [self._expression()]
        while self._take(","):
            entries.append(self._expression())
        self._expect(closing)
        return lambda scope: tuple(entry(scope) for entry in entries)

    def _subscript(self) -> Callable[[Scope], tuple]:
        return self._listed("]") if self._take("[") else lambda _: ()

    def _expression(self, level: int = 0) -> Expression:
        if level == len(_LEVELS):
            return self._factor()
        left = self._expression(level + 1)
        while sign := self._take(*_LEVELS[level]):
            left = _applied(_LEVELS[level][sign], left, self._expression(level + 1))
        return left

    def _factor(self) -> Expression:
        if sign := self._take("-", "+"):
            return _applied(operator.neg, self._factor()) if sign == "-" else self._factor()
        if self._take("sum"):
            indexing, term = self._indexing(), self._expression(len(_LEVELS) - 1)
            return lambda scope: sum(term(inner) for _, inner in indexing(scope))
        base = self._atom()
        return _applied(operator.pow, base, self._factor()) if self._take("^", "**") else base

    def _atom(self) -> Expression:
        token = self._tokens.pop()
        if token == "(" or (token in _FUNCTIONS and self._take("(")):
            entries = self._listed(")")
            return lambda scope: _FUNCTIONS.get(token, lambda value: value)(*entries(scope))
        if re.fullmatch(_NUMBER, token):
            return lambda _: float(token)
        key = self._subscript()
        return lambda scope: scope[token] if token in scope else self.entities[token][key(scope)]


def _applied(fn: Callable[..., Any], *operands: Expression) -> Expression:
    return lambda scope: fn(*(operand(scope) for operand in operands))
