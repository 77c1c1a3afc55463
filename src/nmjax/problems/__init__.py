"""Published test problems."""

from nmjax.problems.case import Case

__all__ = ["Case"]
