"""The public interface, the layers beneath it, and what importing it does."""

import ast
import dataclasses
import enum
import graphlib
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import nmjax as nm

PINNED = Path(__file__).with_name("public_interface.txt")
MODULES = [
    "nmjax",
    *(f"nmjax.{m}" for m in ("rules", "linear", "optax", "problems", "report", "traffic")),
]
LAYERS = [
    {"__init__", "__main__", "cli", "commands", "optax"},
    {"problems", "report", "batches", "ampl"},
    {"solve"},
    {"defaults", "diagnosis", "tables"},
    {"equilibria", "minimization", "traffic"},
    {"kkt"},
    {"equations"},
    {"linear", "rules", "sets"},
    {"core"},
    {"tracing"},
]
SIDEWAYS = {
    ("cli", "commands"),
    ("cli", "__init__"),
    ("commands", "__init__"),
    ("__init__", "commands"),
    ("__main__", "cli"),
}


def signature(fn):
    def show(parameter):
        default = parameter.default
        if default is not parameter.empty and not isinstance(default, int | float | str | None):
            default = ...
        return parameter.replace(annotation=parameter.empty, default=default)

    shown = inspect.Signature([*map(show, inspect.signature(fn).parameters.values())])
    return str(shown).replace("Ellipsis", "...")


def describe(name, value):
    if inspect.isfunction(value) or (callable(value) and not inspect.isclass(value)):
        yield name + signature(value)
    elif inspect.isclass(value) and issubclass(value, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in value)
    elif inspect.isclass(value) and not issubclass(value, BaseException):
        fields = (
            [f.name for f in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        )
        received = name.rpartition(".")[2] in RECEIVED
        yield name + ("" if received else signature(value))
        for member in sorted({*dir(value), *(fields if received else [])} - set(dir(tuple))):
            if member.startswith("_") or (member in fields and not received):
                continue
            method = getattr(value, member, None)
            yield f"{name}.{member}{signature(method) if inspect.isroutine(method) else ''}"
    else:
        yield name


# Users receive these and do not build them, so their fields are pinned and not their constructors.
RECEIVED = {
    *("Solution", "Stats", "History", "Multipliers", "PlayerMultipliers", "SolverState"),
    *("EquilibriumCheck", "SearchInfo", "Assignment", "Comparison"),
    *("System", "Iterate", "Matrix", "DynamicMultipliers"),
    *("MPCCMultipliers", "StackelbergMultipliers"),
}


def interface():
    for module in map(importlib.import_module, MODULES):
        for name in sorted(module.__all__):
            yield from describe(f"{module.__name__}.{name}", getattr(module, name))


def test_public_names_and_signatures_are_the_pinned_ones():
    assert list(interface()) == PINNED.read_text().splitlines()


def test_the_api_page_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text().splitlines()
    wanted = [f"nmjax.{name}" for name in nm.__all__] + MODULES[1:]
    assert [name for name in wanted if f"::: {name}" not in page] == []


def imports():
    """Each module of the library, with everything that it imports, inside functions too."""
    root = Path(nm.__file__).parent
    for path in root.rglob("*.py"):
        imported = []
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                imported += [f"{node.module}.{alias.name}" for alias in node.names]
            elif isinstance(node, ast.Import):
                imported += [alias.name for alias in node.names]
        yield ".".join(("nmjax", *path.relative_to(root).with_suffix("").parts)), imported


def test_imports_go_only_down_the_layers():
    depth = {package: index for index, layer in enumerate(LAYERS) for package in layer}
    for importer, modules in imports():
        own = importer.split(".")[1]
        for module in modules:
            assert not module.startswith(("jax._src", "equinox.internal")), (importer, module)
            if module.startswith("nmjax."):
                other = module.split(".")[1].replace("__version__", "__init__")
                allowed = other == own or depth[other] > depth[own] or (own, other) in SIDEWAYS
                assert allowed, (importer, module)


def test_no_imports_form_a_circle():
    found = dict(imports())
    graph = {
        importer: {name if name in found else name.rpartition(".")[0] for name in names}
        for importer, names in found.items()
    }
    assert "nmjax.solve" in graphlib.TopologicalSorter(graph).static_order()


def test_importing_changes_no_setting_and_loads_no_extra():
    script = """
import sys, jax
before = dict(jax.config.values)
import nmjax
assert jax.config.values == before
assert not {"numba", "matplotlib", "optax", "lineax", "scipy", "pandas"} & sys.modules.keys()
jax.config.update("jax_num_cpu_devices", 2)  # Refused once a backend has started.
"""
    subprocess.run([sys.executable, "-c", script], check=True)


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in interface()))
