"""What the commands do before JAX loads, which is mainly to take over Ctrl-C.

JAX and numba run callbacks that swallow a `KeyboardInterrupt`, most of all while they load. So
a command leaves at once on SIGINT, from before it imports them. Only while it writes does it
raise, so that no scratch file stays behind.
"""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

INTERRUPTED = 130
MESSAGE = "Interrupted."


def take_over_if_command() -> None:
    """Handle SIGINT if this process is one of the commands, and not a user's program."""
    arguments = getattr(sys, "argv", None) or [""]
    program = os.path.basename(arguments[0]).lower().removesuffix(".exe")
    if program == "nmjax-ampl" and arguments[1:] == ["-v"]:
        # Pyomo asks this before it solves, and takes a solver that needs 5 seconds to be missing.
        from importlib.metadata import version

        print("nmjax", version("nmjax"))
        sys.exit()
    is_script = program in ("nmjax", "nmjax-ampl")
    # While Python looks for the module, its own arguments end with that module's name.
    own = sys.orig_argv[: len(sys.orig_argv) - len(arguments) + 1]
    is_module = arguments[0] == "-m" and own[-1:] in (["nmjax"], ["-mnmjax"])
    if (is_script or is_module) and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _leave)


def _leave(*_: object) -> NoReturn:
    with suppress(OSError):
        os.write(2, f"\nnmjax: error: {MESSAGE}\n".encode())
    os._exit(INTERRUPTED)


@contextmanager
def raising() -> Iterator[None]:
    """Within this block Ctrl-C raises, and is raised again at its end if it was swallowed."""
    if signal.getsignal(signal.SIGINT) is not _leave:
        yield
        return
    caught = []

    def interrupt(*_: object) -> NoReturn:
        caught.append(True)
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, _leave)
    if caught:
        raise KeyboardInterrupt
