"""Dependencies that are optional, or slow to import."""

import sys
import threading
from contextlib import suppress
from importlib import import_module
from types import ModuleType
from typing import Any

_importing: list[threading.Thread] = []


def import_meanwhile(module: str) -> None:
    """On a thread, while tables are parsed. If it fails, the import that needs it will say why."""

    def work() -> None:
        with suppress(Exception):
            import_module(module)

    _importing.append(thread := threading.Thread(target=work))
    thread.start()


def finish_imports() -> None:
    """Call it before any large import: two threads that import at once may see each other's half-made modules."""
    while _importing:
        _importing.pop().join()


def require(module: str, extra: str, purpose: str) -> ModuleType:
    finish_imports()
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
