"""The progress bar of an assignment."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

from nmjax.traffic.engine.loop import Round

_FORMAT = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"


@contextmanager
def gap_bar(target: float, *, show: bool) -> Iterator[Callable[[Round], None]]:
    """Yield a function that shows a round. The bar counts the digits of the gap."""
    if not show:
        yield lambda _: None
        return

    def digits(gap: float) -> float:
        return -math.log10(max(gap, 1e-16)) if gap < 1 else 0.0

    total = max(digits(target), 1e-3)
    with tqdm(total=total, bar_format=_FORMAT) as bar:

        def report(this: Round) -> None:
            done = total if this.relative_gap <= target else digits(this.relative_gap)
            bar.set_postfix_str(f"gap {this.relative_gap:.1e} of {target:.1e}", refresh=False)
            bar.update(max(min(done, total) - bar.n, 0))

        yield report
