"""`jit` for arguments that mix numbers with functions: no new compilation for new numbers, no old
answer for changed objects, and no program kept for a function that is gone."""

import functools
import inspect
import itertools
import weakref
from collections.abc import Callable, Hashable, Iterator
from types import FunctionType
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from nmjax.core.promotion import usual_promotion
from nmjax.core.watch import Watch
from nmjax.tracing.integers import Arithmetic

Result = TypeVar("Result")

MOST_PROGRAMS = 64
"""The bound on the programs that are kept. The one that was used longest ago goes first."""
MOST_TRACES = 8
"""The same for the traces of each function with a `shared_trace`."""

_ARRAYS = (jax.Array, np.ndarray)
_INTEGERS = (int, np.integer)
_NUMBERS = (float, np.generic, *_INTEGERS)
# JAX 0.10 still has XLA's older CPU code generator, which compiles most solves sooner.
QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def tracing() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or another transformation."""
    return get_opaque_trace_state() != _UNTRACED


class _Signature(NamedTuple):
    fn: Callable[..., Any]
    options: Hashable
    treedef: Any
    static: tuple[Any, ...]  # For each leaf: None if it is traced, a weak reference or a _Constant.


class _Constant(NamedTuple):
    kind: type  # Since 1, 1.0 and True are equal.
    value: Any


class _Program:
    """A function compiled for one signature. It keeps none of the user's functions alive."""

    def __init__(self, signature: _Signature) -> None:
        fn, options, treedef, static = signature

        def trees(values: list[Any]) -> Any:
            supply = iter(values)
            return treedef.unflatten(next(supply) if v is None else _revived(v) for v in static)

        @usual_promotion()
        def run(values: list[Any], optional: dict[str, Any]) -> Any:
            return fn(options, *trees(values), **optional)

        self.trees, run.__name__ = trees, fn.__name__
        # Only the outermost `jit` may set compiler options.
        self.nested = jax.jit(run)
        self.outermost = jax.jit(run, compiler_options=QUICK_COMPILE)
        objects = [_revived(leaf) for leaf in static if leaf is not None]
        self.watch = Watch([*objects, *_hidden_in(treedef)])
        # By the types of the values: the arithmetic on its integers; None if tracing them fails.
        self.arithmetic: dict[Hashable, Arithmetic | None] = {}
        self.successors: dict[Hashable, _Signature] = {}  # Likewise: a program to run instead.
        self._blanks: dict[Hashable, Any] = {}
        self.last_use = 0
        self._floats: dict[int, list[Any]] = {}
        self._alarms = [
            weakref.ref(leaf(), lambda _, kept=_programs: kept.pop(signature, None))  # type: ignore
            for leaf in static
            if isinstance(leaf, weakref.ref)
        ]

    def __call__(self, values: list[Any], types: Any, optional: dict[str, Any]) -> Any:
        """The result, or `NotImplemented` if some of the plain numbers must be compiled in."""
        run = self.nested if (traced := tracing()) else self.outermost
        largest = types[0]
        integers = [at for at, value in enumerate(values) if issubclass(type(value), _INTEGERS)]
        if integers and any(abs(int(values[at])) > largest for at in integers):
            return NotImplemented
        first = types not in self.arithmetic
        try:
            if first:
                self.arithmetic[types] = self._trace(run, values, integers, types, optional)
            arithmetic = self.arithmetic[types]
            if arithmetic is None or (integers and not arithmetic.fits(values)):
                return NotImplemented
            optional = self._filled(values, types, optional)
            if first:
                return jax.block_until_ready(run(values, optional))
            return run(values if traced else self._on_device(values, largest), optional)
        finally:
            if first:
                self.watch.ignore_changes_so_far()

    def _trace(
        self, run: Any, values: list[Any], integers: list[int], types: Any, optional: dict[str, Any]
    ) -> Arithmetic | None:
        try:
            traced = run.trace(values, self._filled(values, types, optional))
            return Arithmetic(traced.jaxpr.jaxpr, integers)
        except (TypeError, IndexError, ValueError, OverflowError) as error:
            needs_a_value = isinstance(error, jax.errors.JAXTypeError)
            if integers or (needs_a_value and any(isinstance(value, _NUMBERS) for value in values)):
                return None
            raise

    def _filled(self, values: list[Any], types: Any, optional: dict[str, Any]) -> dict[str, Any]:
        """With each function replaced by what it returned for the first inputs of these types."""
        filled = optional.copy()
        for name, value in optional.items():
            if isinstance(value, FunctionType):
                if (types, name) not in self._blanks:

                    @usual_promotion()
                    def keep(values: list[Any], name: str = name, make: Any = value) -> None:
                        self._blanks[types, name] = make(*self.trees(values))

                    jax.eval_shape(keep, values)
                filled[name] = self._blanks[types, name]
        return filled

    def _on_device(self, values: list[Any], precision: int) -> list[Any]:
        """Sending a float takes as long as a step of a small solve, so one that stays is kept."""
        values = values.copy()
        for at, value in enumerate(values):
            if type(value) is float:
                kept = self._floats.get(at)
                if kept is None or kept[0] is not value or kept[1] != precision:
                    self._floats[at] = [value, precision, None]
                    continue
                if kept[2] is None:
                    kept[2] = jax.device_put(value)
                values[at] = kept[2]
        return values


_programs: dict[_Signature, _Program] = {}
_clock = itertools.count(1)


def compiled(fn: Callable[..., Result]) -> Callable[..., Result]:
    """Compile `fn(options, *trees)`. `options`, and leaves that are not numbers, are static.

    Plain numbers are traced, so that a new value costs no compilation, unless that would differ
    from Python: integers are compiled in if one serves as a size or their arithmetic could
    overflow, and floats too if one is handed to `math` or tested by `if`.

    With the keyword `replaces`, this program will answer like calls with those options too. Other
    keywords are pytrees of arrays. A function of the trees may stand for one: it returns a blank of
    NumPy arrays, so that calls with and without that input share a program.
    """

    def call(options: Hashable, *trees: Any, replaces: Hashable = None, **optional: Any) -> Result:
        leaves, treedef = jax.tree_util.tree_flatten(trees)
        for constants in (), _INTEGERS, _NUMBERS:
            static, values = _partition(leaves, constants)
            signature, types = _Signature(fn, options, treedef, static), _types(values)
            program = _program(signature)
            if program.successors and types in program.successors:
                program = _program(program.successors[types])
            if (result := program(values, types, optional)) is not NotImplemented:
                break
        if replaces is not None:
            _program(signature._replace(options=replaces)).successors[types] = signature
        return result

    return call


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


def _program(signature: _Signature) -> _Program:
    program = _programs.get(signature)
    if program is None or not program.watch.unchanged():
        _programs.pop(signature, None)
        kept = _programs.copy()  # Other threads, and the collector, may change the original.
        if len(kept) >= MOST_PROGRAMS:
            _programs.pop(min(kept, key=lambda key: kept[key].last_use), None)
        _programs[signature] = program = _Program(signature)
    program.last_use = next(_clock)
    return program


def _partition(leaves: list[Any], constants: tuple[type, ...]) -> tuple[tuple[Any, ...], list[Any]]:
    static: list[Any] = []
    values = []
    for leaf in leaves:
        kind = type(leaf)
        if kind is FunctionType:
            static.append(weakref.ref(leaf))
        elif isinstance(leaf, _ARRAYS) or (
            (kind is int or isinstance(leaf, float | np.generic))
            and not isinstance(leaf, constants)
        ):
            if kind is np.ndarray and leaf.dtype == np.int64:
                _check_range(leaf)
            static.append(None)
            values.append(leaf)
        elif kind.__hash__ is object.__hash__ and kind.__weakrefoffset__:
            static.append(weakref.ref(leaf))
        elif isinstance(leaf, Hashable):
            static.append(_Constant(kind, leaf))
        else:
            raise TypeError(
                f"The problem or `args` holds a {kind.__name__}, which is neither an array "
                "nor a pytree. Use an array, a dict, a NamedTuple or an equinox.Module."
            )
    return tuple(static), values


def _types(values: list[Any]) -> tuple[Any, ...]:
    kinds = [
        type(v) if type(v) in (float, int) else getattr(v, "aval", None) or (v.shape, v.dtype)
        for v in values
    ]
    return _largest_integer(), *kinds


def _largest_integer() -> int:
    return 2**63 - 1 if jax.enable_x64.value else 2**31 - 1


def _check_range(array: Any) -> None:
    if (largest := _largest_integer()) < 2**31 and (size := np.abs(array).max(initial=0)) > largest:
        raise ValueError(
            f"The problem or `args` holds an integer array with an entry of size {size}, which "
            "JAX would wrap around in 32 bits. Make it a float array, or turn on jax_enable_x64."
        )


def _revived(leaf: Any) -> Any:
    return leaf() if isinstance(leaf, weakref.ref) else leaf.value


def _hidden_in(treedef: Any) -> Iterator[Any]:
    """The static fields and the methods of a pytree's nodes."""
    if node := treedef.node_data():
        kind, fields = node
        yield fields
        yield from (member for member in vars(kind).values() if inspect.isfunction(member))
        for child in treedef.children():
            yield from _hidden_in(child)
