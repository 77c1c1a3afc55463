"""`jit` for problems whose functions have been traced: it finds a program by their structure."""

import contextvars
import functools
import itertools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np

from nmjax.core.compiler import compiler_options
from nmjax.core.numerics import usual_numerics
from nmjax.tracing.assumptions import Assumptions, rechecked
from nmjax.tracing.jaxprs import tracing
from nmjax.tracing.lifting import captured_in
from nmjax.tracing.structure import OURS, as_key

Result = TypeVar("Result")

MOST_PROGRAMS = 64
"""The bound on the programs that are kept. The one that was used longest ago goes first."""
MOST_TRACES = 8
"""The same for the traces of each function with a `shared_trace`."""

_ARRAYS = (jax.Array, np.ndarray, jax.Ref)
_FLOATS = (float, np.floating)


class Blank(NamedTuple):
    """Stands for an optional input, so that calls with and without it share a program."""

    make: Callable[..., Any]  # From the other inputs, a named tuple of NumPy arrays.
    known: Any = None  # A like tuple, whose fields replace those unless they are `None`.


class _Signature(NamedTuple):
    fn: Callable[..., Any]
    options: Hashable
    nested: bool  # In a transformation.
    leaves: tuple[Hashable, ...]  # The type of each that is traced, and any other itself.
    treedef: Any


class _Program:
    """A function compiled for one signature, and for numbers that meet its assumptions."""

    def __init__(self, signature: _Signature, static: list[Any], inputs: Any) -> None:
        fn, options, nested, _, treedef = signature
        static = [functools.partial(rechecked, v) if _is_function(v) else v for v in static]
        self.assumptions = assumptions = Assumptions(final=not nested)
        self.last_use = 0
        self._blanks: dict[str, Any] = {}

        def trees(values: list[Any]) -> Any:
            supply = iter(values)
            return treedef.unflatten(next(supply) if v is None else v for v in static)

        def run(values: list[Any], optional: dict[str, Any]) -> Any:
            inputs = trees(values)
            with assumptions.about(captured_in(inputs), _captured.get()):
                return fn(options, *inputs, **optional)

        self._trees, run.__name__ = trees, OURS + fn.__name__
        # Only the outermost `jit` may set compiler options.
        self._run = jax.jit(run, compiler_options=None if nested else compiler_options(inputs))

    def __call__(self, values: list[Any], captured: list[Any], optional: dict[str, Any]) -> Any:
        filled = {name: self._filled(name, value, values) for name, value in optional.items()}
        self.last_use, token = next(_clock), _captured.set(captured)
        try:
            return self._run(values, filled)
        finally:
            _captured.reset(token)

    def _filled(self, name: str, value: Any, values: list[Any]) -> Any:
        if not isinstance(value, Blank):
            return value
        make, known = value
        if name not in self._blanks:
            jax.eval_shape(lambda v: self._blanks.update({name: make(*self._trees(v))}), values)
        if known is None:
            return self._blanks[name]
        fields = {key: field for key, field in known._asdict().items() if field is not None}
        return self._blanks[name]._replace(**fields)


_programs: dict[_Signature, list[_Program]] = {}
_clock = itertools.count(1)
_captured: contextvars.ContextVar[list[Any]] = contextvars.ContextVar("captured")


def compiled(fn: Callable[..., Result]) -> Callable[..., Result]:
    """Compile `fn(options, *trees)`. `options` is static, as are all leaves but arrays and floats.

    With the keyword `replaces`, this program will answer like calls with those options too. Other
    keywords are pytrees of arrays, or else a `Blank`.
    """

    @usual_numerics()
    def call(options: Hashable, *trees: Any, replaces: Hashable = None, **optional: Any) -> Result:
        (leaves, treedef), captured = jax.tree.flatten(trees), captured_in(trees)

        def parted(traced: tuple[type, ...]) -> tuple[_Signature, list[Any], list[Any]]:
            values = [leaf for leaf in leaves if isinstance(leaf, traced)]
            static = [None if isinstance(leaf, traced) else leaf for leaf in leaves]
            keys = (_type(v) if isinstance(v, traced) else as_key(v) for v in leaves)
            return _Signature(fn, options, tracing(), tuple(keys), treedef), static, values

        # Floats are compiled in only if a user's own set or solver needs their values.
        ways = _ARRAYS + _FLOATS, _ARRAYS
        for signature, _, values in map(parted, ways):
            for program in _programs.get(signature, ()):
                if program.assumptions.hold(captured):
                    return program(values, captured, optional)
        for traced in ways:
            signature, static, values = parted(traced)
            try:
                result = (program := _Program(signature, static, trees))(values, captured, optional)
                break
            except jax.errors.ConcretizationTypeError:
                if traced is _ARRAYS:
                    raise
        # Only now are its assumptions known, so that another thread may use it.
        _keep(program, signature)
        if replaces is not None:
            _keep(program, signature._replace(options=replaces))
        return result

    return call


def _keep(program: _Program, signature: _Signature) -> None:
    _programs[signature] = [program, *_programs.get(signature, ())]
    entries = [(one, key) for key, kept in _programs.copy().items() for one in kept]
    for oldest, key in sorted(entries, key=lambda entry: -entry[0].last_use)[MOST_PROGRAMS:]:
        if rest := [one for one in _programs.pop(key, ()) if one is not oldest]:
            _programs[key] = rest


def _type(value: Any) -> Hashable:
    return getattr(value, "shape", ()), getattr(value, "dtype", None)


def _is_function(leaf: Any) -> bool:
    return callable(leaf) and not isinstance(leaf, type)


def shared_trace(fn: Callable[..., Result]) -> Callable[..., Result]:
    """`jit` for a function of traced problems, whose callers in one program then share its trace.

    Unlike `equinox.filter_jit`, it keeps the traces of the last few problems only.
    """

    @functools.lru_cache(MOST_TRACES)
    def jitted(treedef: Any, static: tuple[Any, ...]) -> Callable[..., Result]:
        def run(arrays: list[Any]) -> Result:
            return fn(*treedef.unflatten(eqx.combine(arrays, list(static))))

        run.__name__ = fn.__name__
        return jax.jit(run)

    @functools.wraps(fn)
    def call(*arguments: Any) -> Result:
        leaves, treedef = jax.tree.flatten(arguments)
        arrays, static = eqx.partition(leaves, eqx.is_array)
        return jitted(treedef, tuple(static))(arrays)

    return call
