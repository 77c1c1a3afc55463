"""Letting Ctrl-C stop a compiled loop.

Python handles a signal only once the main thread is back from XLA. So another thread hears of it,
and raises a flag in memory that XLA's CPU shares. The loop reads that flag at every step.
"""

import contextlib
import os
import signal
import socket
import threading
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Array, Scalar

_ALIGNMENT = 64  # In bytes, of an array that XLA shares and does not copy.


def is_raised(flag: Array, step: Scalar) -> Scalar:
    """The index changes, or XLA would read the flag once, before the loop."""
    return flag[step & 1] != 0


@contextlib.contextmanager
def interrupt_flag() -> Iterator[Array]:
    """An input for a program, which must end within the context."""
    memory = np.zeros(2 + _ALIGNMENT, np.uint8)
    flag = memory[-memory.ctypes.data % _ALIGNMENT :][:2]
    shared = jax.device_put(flag, may_alias=True)
    is_main = threading.current_thread() is threading.main_thread()
    # Under another handler, the caller may want the solve to go on.
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield shared
        return
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    previous = signal.set_wakeup_fd(writer.fileno())
    try:
        threading.Thread(target=_listen, args=(reader, flag, previous), daemon=True).start()
        yield shared
    except Exception:
        if flag.any():  # Python raised it inside a callback, and XLA made an error of that.
            raise KeyboardInterrupt from None
        raise
    finally:
        signal.set_wakeup_fd(previous)
        writer.close()


def _listen(reader: socket.socket, flag: np.ndarray, previous: int) -> None:
    with reader:
        while signals := reader.recv(64):
            flag |= signal.SIGINT in signals
            if previous >= 0:  # An event loop waits for them too.
                with contextlib.suppress(OSError):
                    os.write(previous, signals)
