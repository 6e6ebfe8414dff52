"""The warnings of many fits, each given once."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dtsright.inputs.variants.names import listing
from dtsright.messages import warn


class ResponseWarnings:
    def __init__(self) -> None:
        self._kinds: dict[tuple[type[Warning], str], dict[Any, str]] = {}  # each response's own wording

    @contextmanager
    def about(self, name: Any) -> Iterator[None]:
        """A lone response has the name None, and its warnings are given at once."""
        if name is None:
            yield
            return
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
        for warning in caught:
            # Warnings of one kind differ only in their figures, and in lists of those.
            kind = re.sub(
                r"\(rows? .*?\)\.|-?\d[\d.,e+-]*( to | and |more|[ ,]|\.\.\.)*", "", message := str(warning.message)
            )
            self._kinds.setdefault((warning.category, kind), {})[name] = message

    def of(self, name: Any) -> list[str]:
        return [messages[name] for messages in self._kinds.values() if name in messages]

    def give(self) -> None:
        for (category, _), messages in self._kinds.items():
            (first, message), *others = messages.items()
            whose = f"For the response{'s' * bool(others)} {', '.join(map(repr, messages))}"
            figures = f" (the figures are those of {first!r})" * (len(set(messages.values())) > 1)
            warn(f"{whose}{figures}: {message}", category)


def warn_of_faults(faults: dict[Any, str], kind: str = "response") -> None:
    """Says why responses are left out, once for each reason."""
    for fault in dict.fromkeys(faults.values()):
        names = [repr(name) for name, own in faults.items() if own == fault]
        whose = f"{kind} {names[0]} is" if len(names) == 1 else f"{kind}s {listing(names)} are"
        warn(f"The {whose} left out: {fault}")
