"""The version, and a digest that tells apart any two states of the code."""

import hashlib
from pathlib import Path

__version__ = "0.2.0"


def code_digest() -> str:
    """A hash of the package's source files, as they are on disk now."""
    root, total = Path(__file__).parent, hashlib.sha256()
    for path in sorted(root.rglob("*.py")):
        if (name := path.relative_to(root)).with_suffix("").as_posix().replace("/", "_").isidentifier():  # no backups
            total.update(name.as_posix().encode() + b"\0" + path.read_bytes().replace(b"\r\n", b"\n"))
    return total.hexdigest()[:12]


# Files can change under a running process, which then keeps what it has imported.
LOADED_CODE = code_digest()
