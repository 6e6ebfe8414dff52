"""What the package says as it works: log messages, and warnings."""

import logging
import sys
import warnings
from traceback import walk_stack

logger = logging.getLogger("dtsright")


def warn(text: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the caller's own line, however deep in the package its cause was found."""
    modules = (frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in walk_stack(sys._getframe()))
    level = next((level for level, module in enumerate(modules, 1) if module not in ("dtsright", "contextlib")), 2)
    warnings.warn(text, category, stacklevel=level)
