"""Noticing that Python state which a function reads has changed since it was compiled."""

import contextlib
import dataclasses
import functools
import operator
import os
import site
import sys
import sysconfig
import types
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

_PLAIN = (bool, int, float, complex, str, bytes, np.generic, type(None))
_INSTALLED = tuple(
    os.path.join(folder, "")
    for folder in (
        *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")),
        site.getusersitepackages(),
        os.path.dirname(os.path.dirname(__file__)),
    )
)
_FRAMEWORKS = {"equinox", "jax", "nmjax", "numpy", *sys.stdlib_module_names}
# Code that uses one of these may read any attribute.
_REFLECTION = {"getattr", "vars", "__dict__", "asdict", "astuple", "attrgetter"}
_MISSING = object()

Check = Callable[[], bool]


class Watch:
    """The variables, attributes, items and NumPy arrays that can be reached from some objects.

    It follows closures, defaults, and the globals and attributes that code names. Of installed
    packages, it reads only the code of those that the objects themselves come from.
    """

    def __init__(self, roots: Iterable[Any]) -> None:
        self._checks = _Walk(roots).checks

    def unchanged(self) -> bool:
        return all(map(operator.call, self._checks))

    def ignore_changes_so_far(self) -> None:
        """What a function changes by running, such as a count of its calls, is not its input."""
        self._checks = [check for check in self._checks if check()]


class _Walk:
    def __init__(self, roots: Iterable[Any]) -> None:
        self.checks: list[Check] = []
        self.names = {"__call__", "__getitem__", "__getattr__", "__wrapped__", "__array__"}
        self.pending = list(roots)
        self.packages = {_package(root) for root in self.pending} - _FRAMEWORKS
        # Each namespace, with its names that are watched already.
        self.namespaces: list[tuple[Any, set[str]]] = []
        seen = {}
        while self.pending:
            while self.pending:
                value = self.pending.pop()
                if not isinstance(value, (*_PLAIN, jax.Array)) and id(value) not in seen:
                    seen[id(value)] = value
                    self._visit(value)
            # Code that was found late may name attributes of objects that were found early.
            for namespace, watched in self.namespaces:
                names = set(namespace) & self.names
                if self.names & _REFLECTION:
                    names |= {name for name in namespace if not name.startswith("__")}
                self._entries(namespace, names - watched)
                watched |= names

    def _visit(self, value: Any) -> None:
        if isinstance(value, np.ndarray):
            if value.flags.writeable or value.base is not None:
                saved = value.shape, value.tobytes()
                self.checks.append(lambda: (value.shape, value.tobytes()) == saved)
        elif isinstance(value, types.FunctionType):
            self._function(value)
        elif isinstance(value, types.MethodType):
            self.pending += [value.__func__, value.__self__]
        elif isinstance(value, functools.partial):
            self.pending += [value.func, value.args, value.keywords]
        elif isinstance(value, property):
            self.pending.append(value.fget)
        elif isinstance(value, staticmethod | classmethod):
            self.pending.append(value.__func__)
        elif isinstance(value, types.ModuleType):
            if not (getattr(value, "__file__", None) or _INSTALLED[0]).startswith(_INSTALLED):
                self.namespaces.append((vars(value), set()))
        elif isinstance(value, type):
            self.namespaces += [(vars(kind), set()) for kind in value.__mro__[:-1]]
        else:
            self._instance(value)

    def _function(self, fn: types.FunctionType) -> None:
        for cell in fn.__closure__ or ():
            self._watch(functools.partial(_contents, cell))
        self.pending += [fn.__defaults__, fn.__kwdefaults__]
        installed = fn.__code__.co_filename.startswith((*_INSTALLED, "<frozen"))
        if _package(fn) in self.packages or not (installed or _package(fn) in _FRAMEWORKS):
            names = _names_in(fn.__code__)
            self.names |= names
            self._entries(fn.__globals__, names & fn.__globals__.keys())

    def _instance(self, value: Any) -> None:
        if isinstance(value, tuple | frozenset):
            self.pending += value
        elif isinstance(value, list | set | dict):
            items = _items(value)
            self.checks.append(lambda: _all_same(_items(value), items))
            self.pending += items
        if type(value).__module__ == "builtins":
            return
        self.pending.append(type(value))
        attributes = getattr(value, "__dict__", {})
        if dataclasses.is_dataclass(value) and type(value).__dataclass_params__.frozen:  # type: ignore
            self.pending += attributes.values()
        elif isinstance(attributes, dict):
            self.namespaces.append((attributes, set()))
        for kind in type(value).__mro__:
            for name, slot in vars(kind).items():
                if isinstance(slot, types.MemberDescriptorType) and "__slots__" in vars(kind):
                    self._watch(functools.partial(getattr, value, name, _MISSING))

    def _entries(self, namespace: Any, names: Iterable[str]) -> None:
        for name in names:
            self._watch(functools.partial(namespace.get, name, _MISSING))

    def _watch(self, read: Callable[[], Any]) -> None:
        old = read()
        self.checks.append(lambda: (new := read()) is old or _equal(new, old))
        self.pending.append(old)


def _package(value: Any) -> str:
    return str(getattr(value, "__module__", "builtins")).partition(".")[0]


def _names_in(code: types.CodeType) -> set[str]:
    inner = (_names_in(part) for part in code.co_consts if isinstance(part, types.CodeType))
    return set(code.co_names).union(*inner)


def _contents(cell: types.CellType) -> Any:
    with contextlib.suppress(ValueError):
        return cell.cell_contents
    return _MISSING


def _items(container: Any) -> list[Any]:
    return [*container, *container.values()] if isinstance(container, dict) else [*container]


def _all_same(new: list[Any], old: list[Any]) -> bool:
    return len(new) == len(old) and (all(map(operator.is_, new, old)) or all(map(_equal, new, old)))


def _equal(new: Any, old: Any) -> bool:
    return new is old or (type(new) is type(old) and isinstance(new, _PLAIN) and bool(new == old))
