"""Missing chunks: damage in our own stores, and perhaps only empty in others."""

from dtsright.messages import warn


def damaged(key: str, problem: str) -> OSError:
    return OSError(f"Chunk {key} of the Zarr store {problem}. Restore it from a copy, or write the store again.")


def check_gaps(gaps: set[str], strict: bool) -> None:
    if strict and gaps:
        missing = min(gaps.copy())
        gaps.clear()
        raise damaged(missing, "is missing")


def warn_of_gaps(gaps: set[str]) -> None:
    if gaps:
        warn(
            f"{len(gaps)} missing chunk(s) of the Zarr store, such as {min(gaps)}, were read as its fill value. "
            "That is right if its writer left out empty chunks; if not, it is damaged. "
            "--strict (strict=True in open_data) makes this an error."
        )
