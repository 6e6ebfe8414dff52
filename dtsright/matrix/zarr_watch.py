"""Zarr reads a missing chunk as its fill value without a word, and gives up at the first network error."""

import asyncio
import hashlib
import os
from typing import Any

import zarr
from zarr.storage import FsspecStore, LocalStore, StorePath, WrapperStore

from dtsright.messages import logger
from dtsright.remote import PAUSES, TAGS, described

METADATA = ("zarr.json", ".zarray", ".zattrs", ".zgroup", ".zmetadata")


class WatchedStore(WrapperStore):
    """Notes the chunks that are ``absent``, and tries a failed read again."""

    def __init__(self, store: Any) -> None:
        super().__init__(store)
        self.inner = store
        self.absent: set[str] = set()

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        for pause in (*PAUSES, None):
            try:
                value = await self.inner.get(key, prototype, byte_range)
            except Exception as error:  # object stores raise their own kinds
                if pause is None or isinstance(error, PermissionError | FileNotFoundError):
                    raise OSError(
                        f"Reading {key} from the store keeps failing ({described(error)}). "
                        "Check the storage and the workers' credentials, then run the fit again."
                    ) from None
                logger.info("Reading %s failed with %s; trying again.", key, type(error).__name__)
                await asyncio.sleep(pause)
            else:
                if value is None and not key.endswith(METADATA):
                    self.absent.add(key)
                return value


def watched(array: zarr.Array) -> zarr.Array:
    return zarr.Array(zarr.AsyncArray(array.metadata, StorePath(_watching(array.store), array.path)))


def watched_group(group: zarr.Group) -> zarr.Group:
    return zarr.open_group(
        _watching(group.store),
        path=group.path,
        mode="r",
        zarr_format=group.metadata.zarr_format,
        use_consolidated=False,
    )


def _watching(store: Any) -> WatchedStore:
    if type(store) is LocalStore:
        store = LocalStore(os.path.abspath(store.root), read_only=True)  # a worker may have another directory
    return WatchedStore(store)


def listed_tags(store: Any, path: str) -> str | None:
    """A digest of the ETags under a path. None unless the store lists one for each object."""
    if not isinstance(store, FsspecStore):
        return None
    try:
        files = type(store.fs)(*store.fs.storage_args, **store.fs.storage_options | {"asynchronous": False})
        files.invalidate_cache()
        listed = files.find(f"{store.path}/{path}".rstrip("/"), detail=True)
    except Exception:  # object stores raise their own kinds, and some may be read but not listed
        return None
    tags = [next(filter(None, map(listed[name].get, TAGS)), None) for name in sorted(listed)]
    return hashlib.sha256(repr(tags).encode()).hexdigest() if tags and all(tags) else None
