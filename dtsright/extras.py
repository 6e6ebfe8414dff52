"""Dependencies that are optional, or slow to import."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any


def require(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.split('.')[0]}, from the extra dtsright[{extra}] ({error}). "
            f'In a clone of dtsright, run: pip install ".[{extra}]"'
        ) from None


def is_a(value: object, module: str, name: str) -> bool:
    """``isinstance``, without importing a module that nobody has used."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


class LazyModule:
    """Imported when it is first used. SciPy would double the start-up time of ``dtsright predict``."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        setattr(self, attribute, value := getattr(import_module(self._name), attribute))
        return value


linalg, special = LazyModule("scipy.linalg"), LazyModule("scipy.special")
