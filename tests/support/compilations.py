"""Counting what XLA compiles."""

import contextlib
import re

import jax

_compiled = []


def _listen(event, _, **details):
    if event.endswith("backend_compile_duration"):
        _compiled.append(details.get("fun_name"))


jax.monitoring.register_event_duration_secs_listener(_listen)


@contextlib.contextmanager
def compilations():
    """A list, which ends up with the names of the programs that were compiled."""
    found, before = [], len(_compiled)
    yield found
    found += _compiled[before:]


@contextlib.contextmanager
def compiling_nothing():
    with compilations() as found:
        yield
    assert found == []


def kernels(program):
    """Fusions, and calls to libraries."""
    return len(re.findall(r" (?:fusion|custom-call|dot)\(", program.as_text()))
