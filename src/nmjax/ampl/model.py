"""Reading the header and the segments of a .nl file, after D. Gay's "Writing .nl Files" (2005)."""

import math
import os
from typing import NamedTuple

import numpy as np

from nmjax.ampl.expressions import EXTERNAL_FUNCTIONS, ExpressionReader
from nmjax.ampl.graph import Graph
from nmjax.ampl.lines import Lines, fields, index, integer, integers, number

_LOGICAL = "The model has logical constraints, which need a solver for discrete models."
_FIELDS_OF_A_RANGE = 3, 2, 2, 1, 2, 3  # l <= . <= u; . <= u; l <= .; free; = c; complementary.


class Header(NamedTuple):
    options: list[str]  # The .sol file repeats them.
    variables: int
    constraints: int
    objectives: int
    defined: int
    entries: tuple[int, int]  # Of all J segments, and of all G segments.
    takes_suffixes: bool


class Model(NamedTuple):
    """Optimise the objective, with the variables and the constraints within their bounds."""

    header: Header
    graph: Graph
    start: np.ndarray
    bounds: np.ndarray  # The lower ones, and the upper ones.
    objective: int | None  # Its row in the graph. Of several, the first counts.
    sense: int  # 1 to minimise, and -1 to maximise.
    constraints: np.ndarray  # Their rows in the graph.
    ranges: np.ndarray  # Their bounds. Those of a complementary one are the signs that it may have.
    partners: np.ndarray  # The variable that each is complementary to, or -1.
    incidence: tuple[np.ndarray, np.ndarray]  # The constraints, and the variables in them.


def read_model(path: str | os.PathLike[str]) -> Model:
    lines = Lines(path)
    try:
        return _Segments(lines, _read_header(lines)).read()
    except ValueError as error:
        raise lines.located(error) from None


def _read_header(lines: Lines) -> Header:
    count, *options = lines.next()[1:].split() or ["0"]
    values = integers(" ".join(options), *[min(integer(count), 9)] * 2)
    # With this option, a tolerance follows the others.
    options = [str(len(values)), *options[: len(values) + (values[1:2] == [3])]]

    variables, constraints, objectives, _, _, logical = integers(lines.next(), 3, 6)
    if logical:
        raise ValueError(_LOGICAL)
    if not variables:
        raise ValueError("The model has no variables.")
    if variables + constraints + objectives > lines.count:
        raise ValueError(
            f"The file is cut off: it has {lines.count:,} lines, too few for {variables:,} "
            f"variables, {constraints:,} constraints and {objectives:,} objectives."
        )
    for least in 2, 2, 2:  # Counts of what is nonlinear, and of what is in a network.
        integers(lines.next(), least, least)
    _, functions, _, flags = integers(lines.next(), 2, 4)
    if functions:
        raise ValueError(EXTERNAL_FUNCTIONS)
    if discrete := sum(integers(lines.next(), 2, 5)):
        raise ValueError(
            f"The model has {discrete:,} integer or binary variable{'s' * (discrete > 1)}, and "
            "nmjax solves only continuous models. Relax or fix them."
        )
    in_jacobian, in_gradients = integers(lines.next(), 2, 2)
    integers(lines.next(), 2, 2)  # The lengths of names.
    defined = sum(integers(lines.next(), 5, 5))
    entries = in_jacobian, in_gradients
    return Header(options, variables, constraints, objectives, defined, entries, flags % 2 == 1)


class _Segments:
    """They may come in any order, except that a defined variable comes before its uses."""

    def __init__(self, lines: Lines, header: Header) -> None:
        self.lines, self.header = lines, header
        self.expressions = ExpressionReader(lines, header.variables, header.defined)
        self.start, self.sense = np.zeros(header.variables), 1
        self.partners = np.full(header.constraints, -1)
        self.ranges: dict[str, np.ndarray] = {}
        self.seen: set[tuple[str, int]] = set()
        # Of the functions, which are the constraints and then the objectives:
        self.rows = np.full(header.constraints + header.objectives, -1)
        self.terms: tuple[list[int], list[int], list[float]] = [], [], []

    def read(self) -> Model:
        for line in self.lines:
            self._segment(line[0], line[1:])
        functions, columns = (np.array(part, int) for part in self.terms[:2])
        count = self.header.constraints
        in_jacobian = functions < count
        self._check_whole(int(in_jacobian.sum()), int((~in_jacobian).sum()))
        return Model(
            self.header,
            self.expressions.graph.finished(self.rows[functions], columns, np.array(self.terms[2])),
            self.start,
            self.ranges["b"],
            int(self.rows[count]) if self.header.objectives else None,
            self.sense,
            self.rows[:count],
            self.ranges.get("r", np.zeros((2, 0))),
            self.partners,
            (functions[in_jacobian], columns[in_jacobian]),
        )

    def _segment(self, letter: str, text: str) -> None:
        lines, header = self.lines, self.header
        if letter in "CO":
            first, *sense = fields(text, 1 + (letter == "O"))
            function = self._function(letter, first)
            if function == header.constraints:
                self.sense = -1 if integer(sense[0]) else 1
            self.rows[function] = self.expressions.graph.row(self.expressions.read())
        elif letter in "JG":
            first, count = fields(text, 2)
            function = self._function(letter, first)
            columns, coefficients = lines.pairs(integer(count), header.variables, "variable")
            self.terms[0].extend([function] * len(columns))
            self.terms[1].extend(columns)
            self.terms[2].extend(coefficients)
        elif letter == "V":
            first, count, _ = fields(text, 3)
            self.expressions.define(first, integer(count))
        elif letter in "br":
            self._once(letter, 0)
            length = header.variables if letter == "b" else header.constraints
            ranges = [self._range(letter, place) for place in range(length)]
            self.ranges[letter] = np.array(ranges).reshape(length, 2).T
        elif letter == "x":
            columns, values = lines.pairs(integer(text.strip()), header.variables, "variable")
            self.start[columns] = values
        elif letter == "d":  # Starting duals.
            lines.pairs(integer(text.strip()), header.constraints, "constraint")
        elif letter == "k":  # The lengths of the Jacobian's columns.
            for _ in range(integer(text.strip())):
                integer(lines.next())
        elif letter == "S":
            self._suffix(*fields(text, 3)[1:])
        else:
            unknown = f"{(letter + text)[:40]!r} stands where a segment should begin."
            raise ValueError({"F": EXTERNAL_FUNCTIONS, "L": _LOGICAL}.get(letter, unknown))

    def _function(self, letter: str, text: str) -> int:
        if letter in "CJ":
            return self._once(letter, index(text, self.header.constraints, "constraint"))
        place = self._once(letter, index(text, self.header.objectives, "objective"))
        return self.header.constraints + place

    def _once(self, letter: str, place: int) -> int:
        if (letter, place) in self.seen:
            raise ValueError(f"This {letter} segment repeats an earlier one.")
        self.seen.add((letter, place))
        return place

    def _range(self, letter: str, place: int) -> tuple[float, float]:
        line = self.lines.next()
        if (kind := integer(line.split()[0])) > (5 if letter == "r" else 4):
            raise ValueError(f"{line[:40]!r} is no kind of bound.")
        _, *texts = fields(line, _FIELDS_OF_A_RANGE[kind])
        if kind == 5:
            finite, partner = map(integer, texts)  # Bits for the partner's lower and upper bound.
            if not 1 <= partner <= self.header.variables:
                raise ValueError(f"There is no variable {partner} to be complementary to.")
            if ("5", partner) in self.seen:
                raise ValueError(f"Variable {partner} is complementary to two constraints.")
            self.seen.add(("5", partner))
            self.partners[place] = partner - 1
            return -math.inf if finite & 2 else 0.0, math.inf if finite & 1 else 0.0
        values = [number(text, finite=kind == 4) for text in texts]
        return (
            values[0] if kind in (0, 2, 4) else -math.inf,
            values[-1] if kind in (0, 1, 4) else math.inf,
        )

    def _suffix(self, count: str, name: str) -> None:
        values = [number(fields(self.lines.next(), 2)[1], False) for _ in range(integer(count))]
        if name in ("sos", "sosno") and any(values):
            raise ValueError(
                "The model has special ordered sets, which need a solver for discrete models."
            )

    def _check_whole(self, *entries: int) -> None:
        header = self.header
        missing = [
            f"C{row}" if row < header.constraints else f"O{row - header.constraints}"
            for row in np.flatnonzero(self.rows < 0)[:1]
        ]
        missing += [key for key in "br"[: 1 + bool(header.constraints)] if key not in self.ranges]
        if missing:
            raise ValueError(f"The file is cut off: it has no segment {missing[0]}.")
        for letter, found, stated in zip("JG", entries, header.entries, strict=True):
            if found != stated:
                raise ValueError(
                    f"The file is {'cut off' if found < stated else 'inconsistent'}: its {letter} "
                    f"segments have {found:,} entries, and its header counts {stated:,}."
                )
