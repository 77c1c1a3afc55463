"""An array with the labels of a pandas Series or data frame, which JAX can trace."""

import math
import operator
import sys
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from nmjax.core.axes import Axis, LabelKey
from nmjax.tracing.jaxprs import is_tracer


def is_pandas(value: Any) -> bool:
    """It loads nothing: without pandas, there are none of its objects."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def labelled(value: Any) -> Any:
    """A pandas object as a `Labelled`, unless it is a Series of text. All else stays as it is."""
    if not is_pandas(value) or (value.ndim == 1 and not _holds_numbers(value.dtype)):
        return value
    return Labelled(value)


def _holds_numbers(dtype: Any) -> bool:
    return dtype.kind in "biuf"


def _arithmetic(operation: Callable[[Any, Any], Any], reflected: bool = False) -> Any:
    def method(self: "Labelled", other: Any) -> Any:
        lead, values, other = self, self.values, labelled(other)
        if isinstance(other, Labelled):
            # The variables' order wins over that of data which a function closes over.
            lead = max(self, other, key=lambda one: (len(one._axes), is_tracer(one.values)))
            values, other = (
                lead._conformed(one, "one operand", "the other") for one in (self, other)
            )
        result = operation(other, values) if reflected else operation(values, other)
        return lead._like(result)

    return method


def _reduction(name: str) -> Any:
    def method(self: "Labelled", axis: Any = None, **options: Any) -> Any:
        if axis is not None and not isinstance(axis, int | tuple):
            axis = self._dimension_named(axis)
        result = getattr(self.values, name)(axis=axis, **options)
        if not isinstance(axis, int) or result.ndim == self.ndim:
            return result
        gone = axis % self.ndim - self.ndim + len(self._axes)
        return _with_axes(result, tuple(one for at, one in enumerate(self._axes) if at != gone))

    method.__doc__ = (
        f"The {name} of all entries, as in NumPy, or along an axis by place or by name."
    )
    return method


class _Selector:
    def __init__(self, owner: "Labelled", name: str) -> None:
        self._owner, self._name = owner, name

    def __getitem__(self, key: Any) -> Any:
        key = key.to_pandas() if isinstance(key, Labelled) else key
        return self._owner._selected(lambda table: getattr(table, self._name)[key])


class Labelled:
    """What a problem's functions see of a pandas Series or data frame: an array with labels.

    Arithmetic aligns by label and keeps the labels. A function of `jax.numpy` takes it as the
    plain array. It is a pytree, so build one to pass labelled data through `jit`, `vmap` or `grad`.

    Args:
        values: A Series, a data frame, or an array.
        index: The labels of an array's rows.
        columns: Those of its columns.
    """

    values: Any
    """The plain array. Of a data frame, it holds the columns of numbers."""

    __array_ufunc__, __pandas_priority__ = None, 5000  # NumPy and pandas leave arithmetic to us.

    def __init__(self, values: Any, index: Any = None, columns: Any = None) -> None:
        import pandas as pd  # An extra.

        # Until it passes through JAX, it keeps each column's own type, and those of text.
        self._source, given = None, [labels for labels in (index, columns) if labels is not None]
        if is_pandas(values):
            if given:
                raise TypeError("A pandas object has labels already. Use its `reindex` instead.")
            self._source = values
            if values.ndim == 2:
                values = values.loc[:, [*map(_holds_numbers, values.dtypes)]]
            given, values = values.axes, _numbers_of(values)
        self.values = values if isinstance(values, np.ndarray) else jnp.asarray(values)
        self._all_axes = tuple(Axis(v if isinstance(v, pd.Index) else pd.Index(v)) for v in given)
        if not given or len(self._axes) < len(given):
            raise ValueError(
                f"The values have shape {self.shape}, and the labels {tuple(map(len, given))}. "
                "Pass `index` for a vector, and `columns` too for a matrix."
            )

    @property
    def _axes(self) -> tuple[Axis, ...]:
        """Those that still fit the array's last axes: `vmap` adds and removes leading ones."""
        axes = self._all_axes
        while axes and self.shape[-len(axes) :] != tuple(map(len, axes)):
            axes = axes[1:]
        return axes

    @property
    def shape(self) -> tuple[int, ...]:
        return getattr(self.values, "shape", ())

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def index(self) -> Any:
        """The labels of the rows."""
        return self._places().index

    @property
    def columns(self) -> Any:
        """The labels of a frame's columns."""
        return self._places().columns

    @property
    def loc(self) -> _Selector:
        """Selects by label, as in pandas."""
        return _Selector(self, "loc")

    @property
    def iloc(self) -> _Selector:
        """Selects by position, as in pandas."""
        return _Selector(self, "iloc")

    @property
    def T(self) -> Any:
        """The transpose."""
        return (
            _with_axes(self.values.swapaxes(-1, -2), self._axes[::-1]) if self._axes[1:] else self
        )

    sum, mean, min, max = map(_reduction, ("sum", "mean", "min", "max"))

    def lookup(self, keys: Any) -> "Labelled":
        """For each entry of the Series `keys`, the entry here that it names.

        `price.lookup(plants["node"])` is the price at each plant, labelled by plant.
        """
        own, names = _keys(keys)
        found = [axis.places_of(names) for axis in self._axes]
        at = int(np.argmax([np.count_nonzero(places >= 0) for places in found]))
        _check_found(found[at], names, self._axes[at])
        return self._taken(at, found[at], own)

    def sum_by(self, keys: Any, labels: Any) -> "Labelled":
        """For each of `labels`, the sum of the entries to which the Series `keys` gives that label.

        `output.sum_by(plants["node"], nodes)` is the output at each node, or else 0.
        """
        import pandas as pd  # An extra.

        (own, names), groups = _keys(keys), Axis(pd.Index(labels))
        groups.check_unique("`labels`")
        _check_found(places := groups.places_of(names), names, groups)
        at = own.place_among(self._axes, -1, ("`keys`", "the values"))
        dimension = at - len(self._axes)
        rows = jnp.moveaxis(self.values, dimension, 0)
        sums = jax.ops.segment_sum(rows, places[own.places_of(self._axes[at].labels)], len(groups))
        return _with_axes(jnp.moveaxis(sums, 0, dimension), _changed(self._axes, at, groups))

    def to_pandas(self) -> Any:
        """As a Series or a data frame. A batch of vectors becomes the rows of a frame."""
        import pandas as pd  # An extra.

        if self._source is not None:
            return self._source
        if not 1 <= self.ndim <= 2:
            raise ValueError(f"pandas has no type for the shape {self.shape}. Pick a member first.")
        labels = [None] * (self.ndim - len(self._axes)) + [axis.labels for axis in self._axes]
        return (pd.Series if self.ndim == 1 else pd.DataFrame)(np.array(self.values), *labels)

    def __getitem__(self, key: Any) -> Any:
        """Labels select as in pandas. Positions select as in NumPy, and give a plain array."""
        if self._axes and _is_label(key, self._axes[-1]):
            return self._selected(operator.itemgetter(key))
        parts = jax.tree.map(labelled, key)
        return jnp.asarray(self.values)[jax.tree.map(_plain, parts, is_leaf=is_labelled)]

    def __getattr__(self, name: str) -> Any:
        """An array's other methods give plain arrays. Those of pandas need known values."""
        if not name.startswith("_") and name != "values":
            if name == "at" or hasattr(np.ndarray, name):
                return getattr(jnp.asarray(self.values) if name == "at" else self.values, name)
            if self._axes and name in self._axes[-1].labels:
                return self[name]
            if self._is_known:
                return getattr(self.to_pandas(), name)
        raise AttributeError(f"A labelled array has no {name!r}. `.values` is the plain array.")

    def __matmul__(self, other: Any) -> Any:
        other, values = labelled(other), self.values
        if not (isinstance(other, Labelled) and self._axes and other._axes):
            product = values @ _plain(other)
            return _with_axes(product, self._axes[:-1]) if np.ndim(other) == 1 else product
        mine, theirs = self._axes[-1], other._axes[0]
        if not mine.has_labels_of(theirs):
            raise ValueError(f"In `@`, {mine.difference('the left side', theirs, 'the right')}.")
        return _with_axes(
            values @ other._in_order(0, mine).values, self._axes[:-1] + other._axes[1:]
        )

    def __rmatmul__(self, other: Any) -> Any:
        product = other @ self.values
        return _with_axes(product, self._axes[1:]) if np.ndim(other) == 1 else product

    __add__, __radd__ = _arithmetic(operator.add), _arithmetic(operator.add, True)
    __sub__, __rsub__ = _arithmetic(operator.sub), _arithmetic(operator.sub, True)
    __mul__, __rmul__ = _arithmetic(operator.mul), _arithmetic(operator.mul, True)
    __truediv__, __rtruediv__ = _arithmetic(operator.truediv), _arithmetic(operator.truediv, True)
    __pow__, __rpow__ = _arithmetic(operator.pow), _arithmetic(operator.pow, True)
    __lt__, __le__, __eq__ = map(_arithmetic, (operator.lt, operator.le, operator.eq))
    __gt__, __ge__, __ne__ = map(_arithmetic, (operator.gt, operator.ge, operator.ne))
    __and__, __or__ = map(_arithmetic, (operator.and_, operator.or_))

    def __neg__(self) -> Any:
        return self._like(-self.values)

    def __abs__(self) -> Any:
        return self._like(abs(self.values))

    def __invert__(self) -> Any:
        return self._like(~self.values)

    def __bool__(self) -> bool:
        return bool(self.values)

    def __float__(self) -> float:
        return float(self.values)

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.values)

    def __jax_array__(self) -> jax.Array:
        return jnp.asarray(self.values)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)

    def __repr__(self) -> str:
        if self._is_known and self.ndim in (1, 2):
            return repr(self.to_pandas())
        return f"Labelled({self.values!r}, {', '.join(map(repr, self._all_axes))})"

    @property
    def _is_known(self) -> bool:
        return isinstance(self.values, np.ndarray | jax.Array) and not is_tracer(self.values)

    def _like(self, values: Any) -> Any:
        """With these labels, if they fit."""
        if np.shape(values) != self.shape:
            return values
        is_number = not self._all_axes and jnp.issubdtype(values.dtype, jnp.floating)
        return deferring(values) if is_number else _with_axes(values, self._axes)

    def _places(self) -> Any:
        """A pandas object with these labels, which holds each entry's place."""
        if self._source is not None:
            return self._source
        shape = tuple(map(len, self._axes))
        return _with_axes(np.arange(math.prod(shape)).reshape(shape), self._axes).to_pandas()

    def _selected(self, select: Callable[[Any], Any]) -> Any:
        found = select(self._places())
        if self._source is not None:
            return labelled(found)
        flat = self.values.reshape(*self.shape[: -len(self._axes)], -1)
        return _with_axes(
            flat[..., np.asarray(found)], tuple(map(Axis, getattr(found, "axes", ())))
        )

    def _taken(self, at: int, places: np.ndarray, axis: Axis) -> Any:
        values = self.values.take(places, axis=at - len(self._axes))
        return _with_axes(values, _changed(self._axes, at, axis))

    def _in_order(self, at: int, wanted: Axis) -> "Labelled":
        """With one axis in the order of another that has the same labels."""
        if (own := self._axes[at]).in_order_of(wanted):
            return self
        places = own.places_of(wanted.labels)
        return self._taken(at, places, Axis(own.labels[places]))

    def _dimension_named(self, name: Any) -> int:
        for at, axis in enumerate(self._axes):
            if name in (*axis.names, ("index", "columns")[at]):
                return at - len(self._axes)
        names = [axis.labels.name for axis in self._axes]
        raise ValueError(f"No axis is named {name!r}: their names are {names}.")

    def _conformed(self, other: "Labelled", owner: str, own: str) -> Any:
        """The values of `other`, arranged so that they broadcast against these."""
        count, places = len(other._axes), list[int]()
        if other is self or not self._axes:
            return other.values
        if count > len(self._axes):
            raise ValueError(f"{owner} is a data frame, but {own} is a Series.")
        for at, axis in enumerate(other._axes):
            places.append(axis.place_among(self._axes, at - count, (owner, own), places))
            other = other._in_order(at, self._axes[places[-1]])
        if places == [1, 0]:
            return other.T.values
        return other.values[..., None] if places == [0] and self._axes[1:] else other.values


def _unflatten(axes: tuple[Axis, ...], children: Any) -> Labelled:
    new = object.__new__(Labelled)
    (new.values,), new._all_axes, new._source = children, axes, None
    return new


jax.tree_util.register_pytree_with_keys(
    Labelled, lambda one: ([(LabelKey(one._all_axes), one.values)], one._all_axes), _unflatten
)


def is_labelled(value: Any) -> bool:
    return isinstance(value, Labelled)


def is_array(value: Any) -> bool:
    """With labels or without."""
    return eqx.is_array(_plain(value))


def deferring(number: Any) -> Labelled:
    """A JAX scalar that, like a Python number, keeps the labels of what it is combined with."""
    return _unflatten((), [number])


def _with_axes(values: Any, axes: tuple[Axis, ...]) -> Any:
    return _unflatten(axes, [values]) if axes else values


def _plain(value: Any) -> Any:
    return value.values if isinstance(value, Labelled) else value


def _changed(axes: tuple[Axis, ...], at: int, axis: Axis) -> tuple[Axis, ...]:
    return *axes[:at], axis, *axes[at + 1 :]


def _numbers_of(table: Any) -> np.ndarray:
    """A copy. Types that NumPy lacks, such as integers with gaps, become floats."""
    dtypes = [table.dtype] if table.ndim == 1 else [*table.dtypes]
    if not all(map(_holds_numbers, dtypes)):
        raise TypeError(f"The Series has the type {table.dtype}. It must hold numbers.")
    if dtypes and all(isinstance(dtype, np.dtype) for dtype in dtypes):
        return table.to_numpy(np.result_type(*dtypes), copy=True)
    return table.to_numpy(float, copy=True, na_value=np.nan)


def _is_label(key: Any, axis: Axis) -> bool:
    if isinstance(key, list):
        return bool(key) and _is_label(key[0], axis)
    if isinstance(key, tuple):
        return any(isinstance(part, str) for part in key)
    if isinstance(key, int | np.integer):
        return axis.labels.get_level_values(0).dtype.kind in "iuf" and not isinstance(key, bool)
    return not (key is None or key is ... or isinstance(key, slice) or hasattr(key, "shape"))


def _keys(keys: Any) -> tuple[Axis, Any]:
    """A Series' own labels, and those that it holds."""
    import pandas as pd  # An extra.

    series = keys.to_pandas() if isinstance(keys, Labelled) and keys._is_known else keys
    if not isinstance(series, pd.Series):
        raise TypeError(f"`keys` must be a Series whose values are known, but it is {keys!r}.")
    return Axis(series.index), pd.Index(series.to_numpy())


def _check_found(places: np.ndarray, names: Any, axis: Axis) -> None:
    if (places < 0).any():
        raise ValueError(f"`keys` holds {names[places < 0].tolist()[0]!r}, which is not in {axis}.")
