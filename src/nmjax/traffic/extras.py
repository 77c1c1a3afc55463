"""Packages of the extra `traffic` that only some files and tables need."""

import importlib
from typing import Any


def require(package: str, who_needs: str) -> Any:
    try:
        return importlib.import_module(package)
    except ModuleNotFoundError:
        raise ModuleNotFoundError(
            f'{who_needs} {package}. In a clone of nmjax, run: pip install ".[traffic]"',
            name=package,
        ) from None
