"""Files in a bucket or on a web server, through fsspec: read by ranges or copied whole, and tried again on failure."""

import glob
import os
import re
import shutil
import tempfile
import time
import weakref
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

from dtsright.extras import require
from dtsright.messages import logger

T = TypeVar("T")
Options = dict[str, Any] | None

PAUSES = (0.2, 0.5, 1, 2, 4)  # seconds before each further try
TAGS = ("ETag", "etag", "md5Hash")  # as object stores list them
DATES = ("Last-Modified", "mtime")  # which must do where there is no tag
REQUESTS_AT_ONCE = 10  # as many connections as an S3 client keeps
WEB = ("http", "https")
LIBRARIES = {  # by protocol: the module, our extra, and the service
    **dict.fromkeys(["s3", "s3a"], ("s3fs", "s3", "S3")),
    **dict.fromkeys(["gs", "gcs"], ("gcsfs", "gcs", "Google Cloud Storage")),
    **dict.fromkeys(WEB, ("aiohttp", "http", "HTTP")),
}


class Version(NamedTuple):
    size: int | None
    tag: str | None  # that changes when the file is replaced


class _RangesIgnored(OSError):
    pass


class Url(str):
    """A remote name. As text it lacks the user, password and query of its ``address``, so any message may show it."""

    address: str
    options: Options  # for fsspec

    def __new__(cls, address: str, options: Options = None) -> "Url":
        protocol, _, rest = address.partition("://")
        query = r"\?.*" if protocol in WEB else r"\?\w+=.*"  # in a bucket, a lone ? belongs to a pattern
        url = super().__new__(cls, f"{protocol}://{re.sub(rf'^[^/?]*@|{query}', '', rest)}")
        url.address, url.options = address, options
        return url

    def __reduce__(self) -> tuple[Any, ...]:
        return Url, (self.address, self.options)

    def __fspath__(self) -> str:
        """In a list, this tells a file from an id."""
        return self

    @property
    def protocol(self) -> str:
        return self.partition("://")[0]

    @property
    def is_web(self) -> bool:
        return self.protocol in WEB

    def require_library(self) -> None:
        if self.protocol in LIBRARIES:
            require(*LIBRARIES[self.protocol])

    def with_suffix(self, suffix: str) -> "Url":
        """The file beside it, with the same credentials."""
        return Url(re.sub(r"\.\w+(?=\?|$)(?![^?]*/)", suffix, self.address, count=1), self.options)

    def matches(self) -> list[str]:
        """The names that it stands for, if it is a pattern; otherwise itself."""
        if self.is_web and "*" in self:
            raise ValueError(f"A web server does not list its files, so {self} cannot be a pattern. Name each file.")
        if self.is_web or not glob.has_magic(self):
            return [self]
        names = self._patiently(lambda files, path: files.glob(path))
        return [Url(f"{self.protocol}://{name}", self.options) for name in names]

    def version(self) -> Version:
        facts = self._patiently(lambda files, path: files.info(path))
        if facts["type"] != "file":
            raise FileNotFoundError(f"{self} is a folder. Name a file.")
        return Version(facts["size"], next((str(facts[name]) for name in (*TAGS, *DATES) if facts.get(name)), None))

    def read(self, spans: Sequence[slice]) -> list[bytes]:
        """These ranges of bytes, fetched side by side. Only those that fail are asked for again."""
        found: dict[int, bytes] = {}
        options = {"raise_for_status": _require_range} if self.is_web else {}

        def fetch(files: Any, path: str) -> None:
            lacking = [at for at in range(len(spans)) if at not in found]
            starts, stops = [spans[at].start for at in lacking], [spans[at].stop for at in lacking]
            parts = files.cat_ranges(
                [path] * len(lacking), starts, stops, on_error="return", batch_size=REQUESTS_AT_ONCE, **options
            )
            faults = []
            for at, start, stop, part in zip(lacking, starts, stops, parts, strict=True):
                if isinstance(part, BaseException):
                    faults.append(part)
                elif len(part) != stop - start:
                    faults.append(OSError(f"{len(part)} bytes came where {stop - start} were asked for"))
                else:
                    found[at] = part
            if faults:
                raise faults[0]

        self._patiently(fetch)
        return [found[at] for at in range(len(spans))]

    @cached_property
    def copy(self) -> str:
        """A temporary file with its content, which lasts as long as this object."""
        weakref.finalize(self, shutil.rmtree, folder := tempfile.mkdtemp(prefix="dtsright-"), ignore_errors=True)
        target = os.path.join(folder, "copy" + os.path.splitext(self)[1])
        self.version()  # fsspec would copy a folder as nothing
        self._patiently(lambda files, path: files.get_file(path, target))
        return target

    def _patiently(self, action: Callable[[Any, str], T]) -> T:
        """Calls ``action`` with the file system, and the path in it."""
        import fsspec

        self.require_library()
        options: dict[str, Any] = {"use_listings_cache": False} | (self.options or {})
        if self.is_web:  # a signature must arrive as it was written, and a range must be of the file itself
            headers = {"Accept-Encoding": "identity"} | options.get("headers", {})
            options = {"encoded": "%" in self.address} | options | {"headers": headers}
        pauses = iter(PAUSES)
        while True:
            try:
                return action(*fsspec.url_to_fs(self.address, **options))
            except Exception as error:  # object stores raise their own kinds
                # Over HTTP, fsspec reports any failure to describe a file as its absence.
                cause = error.__cause__ if self.is_web and isinstance(error, FileNotFoundError) else None
                if final := self._final(fault := cause or error):
                    raise final from None
                if (pause := next(pauses, None)) is None:
                    raise OSError(
                        f"Reading {self} keeps failing ({described(fault)}). "
                        "Check the address, the storage and the network, then run this again."
                    ) from None
                logger.info("Reading %s failed with %s; trying again.", self, type(fault).__name__)
                time.sleep(pause)

    def _final(self, error: BaseException) -> Exception | None:
        """What to raise, if another try would meet the same."""
        status = getattr(error, "status", None) or getattr(error, "code", None)
        if isinstance(error, FileNotFoundError) or status == 404:
            return FileNotFoundError(f"There is no file at {self}. Check the address.")
        if isinstance(error, PermissionError) or status in (401, 403) or "Credentials" in type(error).__name__:
            return PermissionError(
                f"Access to {self} is refused ({described(error)}). "
                "Check the credentials in the environment, here and on every worker."
            )
        if isinstance(error, _RangesIgnored):
            return OSError(f"The server of {self} sends only whole files. Download it, and name the local copy.")
        if isinstance(error, TypeError | ImportError) or "Protocol not known" in str(error):
            return ValueError(f"Cannot read {self} ({described(error)}). Check the address and storage_options.")
        return None


async def _require_range(response: Any) -> None:
    """Hangs up before a whole file arrives in place of a part of it."""
    if response.status == 200:
        response.close()
        raise _RangesIgnored


def named(path: str | os.PathLike[str], options: Options = None) -> str:
    """``os.fspath``, but a remote name becomes a ``Url``."""
    name = os.fspath(path)
    return Url(name, options) if "://" in name and not isinstance(name, Url) else name


def on_disk(path: str | os.PathLike[str]) -> str:
    """Where a file can be opened: at its own path, or if it is remote, at its copy."""
    return path.copy if isinstance(path, Url) else os.fspath(path)


def without_credentials(text: str) -> str:
    """Takes the user, password and query out of every URL."""
    return re.sub(r"://(?:[^/\s]*@)?([^?\s]*)(?:\?\S*)?", r"://\1", text)


def described(error: BaseException) -> str:
    return without_credentials(f"{type(error).__name__}: {error}")
