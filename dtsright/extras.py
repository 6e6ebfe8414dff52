"""Optional dependencies."""

import sys
from importlib import import_module
from types import ModuleType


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
