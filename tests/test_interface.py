"""The public interface, the layers beneath it, and what importing it does."""

import ast
import dataclasses
import enum
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import nmjax as nm

PINNED = Path(__file__).with_name("public_interface.txt")
MODULES = ["nmjax", *(f"nmjax.{m}" for m in ("rules", "optax", "problems", "report", "traffic"))]
LAYERS = [
    {"__init__", "__main__", "cli", "commands", "optax"},
    {"problems", "report", "batches"},
    {"solve"},
    {"equilibria", "equations", "minimization", "traffic"},
    {"rules", "sets"},
    {"core"},
]
SIDEWAYS = {
    ("equilibria", "equations"),
    ("cli", "commands"),
    ("cli", "__init__"),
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


def test_imports_go_only_down_the_layers():
    depth = {package: index for index, layer in enumerate(LAYERS) for package in layer}
    root = Path(nm.__file__).parent
    for path in root.rglob("*.py"):
        own = path.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                modules = [f"{node.module}.{alias.name}" for alias in node.names]
            else:
                modules = [a.name for a in node.names] if isinstance(node, ast.Import) else []
            for module in modules:
                assert not module.startswith(("jax._src", "equinox.internal")), (path, module)
                if module.startswith("nmjax."):
                    other = module.split(".")[1].replace("__version__", "__init__")
                    allowed = other == own or depth[other] > depth[own] or (own, other) in SIDEWAYS
                    assert allowed, (path, module)


def test_importing_changes_no_setting_and_loads_no_extra():
    script = """
import sys, jax
before = dict(jax.config.values)
import nmjax
assert jax.config.values == before
assert not {"numba", "matplotlib", "optax", "lineax", "scipy"} & sys.modules.keys()
jax.config.update("jax_num_cpu_devices", 2)  # Refused once a backend has started.
"""
    subprocess.run([sys.executable, "-c", script], check=True)


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in interface()))
