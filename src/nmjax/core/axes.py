"""The labels along one axis of an array."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Axis:
    """A pandas Index, in a form that can be part of a pytree's structure."""

    def __init__(self, labels: Any) -> None:
        self.labels, self.names = labels, tuple(labels.names)

    def __len__(self) -> int:
        return len(self.labels)

    def __hash__(self) -> int:
        return hash((len(self), self.names))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Axis) and self.names == other.names and self.in_order_of(other)

    def __repr__(self) -> str:
        shown = ", ".join(map(repr, self.labels[:3].tolist()))
        return f"[{shown}{', ...' * (len(self) > 3)}]"

    @property
    def is_named(self) -> bool:
        return any(name is not None for name in self.names)

    def has_name_of(self, other: "Axis") -> bool:
        return self.is_named and self.names == other.names

    def in_order_of(self, other: "Axis") -> bool:
        return self.labels.equals(other.labels)

    def places_of(self, labels: Any) -> np.ndarray:
        """With -1 for a label that it lacks."""
        if labels.nlevels != self.labels.nlevels:
            return np.full(len(labels), -1)
        if labels.nlevels > 1 and None not in self.names and {*labels.names} == {*self.names}:
            labels = labels.reorder_levels(self.names)
        return self.labels.get_indexer(labels)

    def shared_with(self, other: "Axis") -> int:
        if self.in_order_of(other):
            return len(self)
        for axis in self, other:
            axis.check_unique("An operand")
        return int(np.count_nonzero(self.places_of(other.labels) >= 0))

    def has_labels_of(self, other: "Axis") -> bool:
        return len(self) == len(other) == self.shared_with(other)

    def place_among(
        self, axes: Sequence["Axis"], usual: int, owners: tuple[str, str], taken: Sequence[int] = ()
    ) -> int:
        """Of the axis with the same labels. Between two, the name decides, or else `usual`."""

        def fit(at: int) -> tuple[int, ...]:
            axis, is_usual = axes[at], at == usual % len(axes)
            return (
                self.has_labels_of(axis),
                self.has_name_of(axis),
                self.shared_with(axis),
                is_usual,
            )

        best = max((at for at in range(len(axes)) if at not in taken), key=fit)
        if not self.has_labels_of(axes[best]):
            raise ValueError(
                f"The labels differ: {self.difference(owners[0], axes[best], owners[1])}. Give "
                "both the same labels, or use `.values` to go by position."
            )
        return best

    def check_unique(self, owner: str) -> None:
        if not self.labels.is_unique:
            label = self.labels[self.labels.duplicated()].tolist()[0]
            raise ValueError(
                f"{owner} has the label {label!r} more than once, so it cannot be aligned. Drop "
                "or sum the repeats, or use `reset_index()`."
            )

    def difference(self, owner: str, other: "Axis", other_owner: str) -> str:
        """A clause that names a label which only one of them has."""
        if (lacking := other.labels[self.places_of(other.labels) < 0]).empty:
            return other.difference(other_owner, self, owner)
        more = f", and {len(lacking) - 1} more" * (len(lacking) > 1)
        return f"{owner} lacks the label {lacking[:1].tolist()[0]!r} of {other_owner}{more}"


class LabelKey(NamedTuple):
    """The last step of the path to a labelled array."""

    axes: tuple[Axis, ...]

    def __str__(self) -> str:
        return ""


def labels_at(path: Sequence[Any], index: tuple[int, ...]) -> tuple[Any, ...]:
    """An index into the leaf at a path, with labels for those of its last axes that have any."""
    axes = path[-1].axes if path and isinstance(path[-1], LabelKey) else ()
    count = min(len(axes), len(index))
    pairs = zip(axes[len(axes) - count :], index[len(index) - count :], strict=True)
    named = (axis.labels[at : at + 1].tolist()[0] if at < len(axis) else at for axis, at in pairs)
    plain = str | numbers.Number | tuple  # A date, for one, is better read as text.
    return *index[: len(index) - count], *(v if isinstance(v, plain) else str(v) for v in named)
