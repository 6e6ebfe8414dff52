"""Opening a Zarr store, wherever it is, and telling whose layout it has."""

import os
import zipfile
from dataclasses import replace

import zarr

from dtsright.inputs.formats import ann_data, vcf_zarr, zarr_store
from dtsright.inputs.formats.request import FileRequest
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.zarr_watch import METADATA
from dtsright.remote import Url, described

ZARR_DIALECTS = (vcf_zarr, ann_data)


def read(request: FileRequest) -> LabelledMatrix:
    if isinstance(url := request.path, Url):
        url.require_library()
        location, is_web = url.address, url.is_web
    elif os.path.isfile(request.path):
        return _read_zip(request)
    else:
        location, is_web = os.path.abspath(request.path), False
        request = replace(request, path=location)
    try:
        # Consolidated metadata can be stale after a resize, but a web server does not list a store's arrays.
        consolidated = None if is_web else False
        node = zarr.open(
            store=location, mode="r", storage_options=request.storage_options, use_consolidated=consolidated
        )
    except FileNotFoundError:
        remote = " Name a remote .bed with its suffix, and download a file of any other kind." * ("://" in location)
        raise FileNotFoundError(f"There is no Zarr store at {request.path}. Check the path.{remote}") from None
    except Exception as error:  # object stores raise their own kinds
        raise OSError(f"Cannot open {request.path} as a Zarr store ({described(error)}).") from None
    if (
        is_web
        and isinstance(node, zarr.Group)
        and node.metadata.consolidated_metadata is None
        and not _is_found_by_name(node)
    ):
        raise ValueError(
            f"{request.path} has no consolidated metadata, so its arrays cannot be listed over HTTP. "
            "Run zarr.consolidate_metadata on it, or download it."
        )
    return _read_node(node, request)


def _is_found_by_name(group: zarr.Group) -> bool:
    return any(dialect.recognises(group) for dialect in ZARR_DIALECTS)


def _read_zip(request: FileRequest) -> LabelledMatrix:
    """The store may be the whole archive, or one folder in it."""
    try:
        with zipfile.ZipFile(request.path) as archive:
            roots = [name.rpartition("/")[0] for name in archive.namelist() if name.rpartition("/")[2] in METADATA]
    except zipfile.BadZipFile:
        raise ValueError(f"{request.path} is truncated, or is not a zip archive. Copy it again.") from None
    if not roots:
        raise ValueError(f"{request.path} holds no Zarr store. Unzip it, and name the file within.")
    store = zarr.storage.ZipStore(os.path.abspath(request.path), mode="r")
    return _read_node(zarr.open(store=store, path=min(roots, key=len), mode="r", use_consolidated=False), request)


def _read_node(node: zarr.Group | zarr.Array, request: FileRequest) -> LabelledMatrix:
    for dialect in ZARR_DIALECTS:
        if isinstance(node, zarr.Group) and dialect.recognises(node):
            return dialect.read_group(node, request)
    return zarr_store.read(node, request)
