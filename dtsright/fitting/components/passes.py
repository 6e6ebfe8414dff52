"""The sweeps behind principal components: one that picks and scales the columns, and one that multiplies by them."""

from collections.abc import Callable, Generator, Iterator
from functools import partial
from typing import Any

import numpy as np

from dtsright.fitting.polygenic.slabs import cut_windows
from dtsright.kernels.genotypes import Masks, Vectors
from dtsright.matrix.spans import shifted
from dtsright.passes.engine import Engine
from dtsright.passes.reader import Arrays, Reader
from dtsright.passes.windows import Window, read_windows
from dtsright.stats.components import genotype_scale, unlinked
from dtsright.stats.sample import thinned_index
from dtsright.stats.scaling import winsorised_moments

LEAST_FREQUENCY = 0.01  # a rarer variant's few carriers would become a component
MOST_MISSING = 0.5
SURVEYED_ROWS = 2000  # enough for a correlation, or a robust scale
TASK_CELLS, FEWEST_TASKS = 2**27, 4  # the first is about a quarter of a second
LOADING_BYTES = 1  # which moves a loading by a fiftieth of its size
SUMMED = ("row_squares", "image")  # over the tasks; other results are joined along their last axis


def survey(engine: Engine) -> Arrays:
    """Each column's ``centre``, ``variance``, ``gaps``, ``scale`` (0 to leave it out) and if it ``is_genotype``.

    ``row_squares`` is each row's sum of squares over the standardised columns that are not genotypes.
    """
    return _over_windows(engine, "Choosing features for the components", lambda _: _survey, np.empty(0))


def multiply(engine: Engine, centre: np.ndarray, scale: np.ndarray, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the standardised X: V, which is ``block`` @ X rounded; and V X'."""
    found = _over_windows(
        engine, "Finding the components", lambda own: partial(_multiply, centre[own], scale[own]), block, centre
    )
    return found["loadings"], found["image"]


def _over_windows(
    engine: Engine, stage: str, work: Callable[[slice], Callable[..., Arrays]], shared: np.ndarray, *key: np.ndarray
) -> Arrays:
    """The tasks follow from the shape of X alone, so the sums do not depend on who runs them."""
    (rows, columns), windows = engine.matrix.shape, cut_windows(engine.matrix.shape[1])
    runs = np.array_split(np.arange(len(windows)), min(max(rows * columns // TASK_CELLS, FEWEST_TASKS), len(windows)))

    def compute() -> Generator[Arrays, None, None]:
        regions, sent = [], engine.executor.share(shared)
        for run in runs:
            own = windows[run[0] : run[-1] + 1]
            span = slice(own[0].start, own[-1].stop)
            regions.append((partial(_task, work(span), own, engine.window_room), slice(0, rows), span))
        yield engine.reduce(regions, stage, _joined, lambda _: sent)

    engine.begin(1)
    (found,) = engine.recall((stage, shared, *key), compute)
    return found


def _task(work: Callable[..., Arrays], windows: list[slice], room: int, reader: Reader, shared: Any) -> Arrays:
    places = (shifted(window, windows[0].start) for window in windows)
    return work(zip(places, read_windows(reader, windows, room), strict=True), reader.matrix.shape[0], shared)


def _joined(parts: list[Arrays]) -> Arrays:
    return {
        name: sum(part[name] for part in parts)  # type: ignore[misc]
        if name in SUMMED
        else np.concatenate([part[name] for part in parts], axis=-1)
        for name in parts[0]
    }


def _survey(windows: Iterator[tuple[slice, Window]], rows: int, _: Any) -> Arrays:
    every, some = Masks(np.ones((1, rows), bool)), thinned_index(rows, SURVEYED_ROWS)
    parts, squares = [], np.zeros(rows)
    for _, window in windows:
        moments, few = window.moments(every), window.of_rows(some)
        centre, is_genotype = moments.mean.copy(), np.isnan(moments.kurtosis)
        usable = (moments.variance > 0) & (moments.gaps <= MOST_MISSING)
        scale = genotype_scale(centre, LEAST_FREQUENCY) * (usable & is_genotype)
        if scale.any():
            scale *= unlinked(few.gram(np.ones(len(some)), centre, moments, np.ones(len(centre))), scale > 0)
        if (measured := usable & ~is_genotype).any():
            values = few.filled(len(some), np.full(len(centre), np.nan))[measured]
            middle = np.nan_to_num(np.nanmedian(values, axis=1, keepdims=True)) if np.isnan(values).any() else 0
            centre[measured], scale[measured] = winsorised_moments(np.where(np.isnan(values), middle, values))
            squares += window.row_squares(rows, centre, np.where(measured & (scale > 0), scale, np.inf))
        parts.append(
            {
                "centre": centre,
                "scale": scale,
                "variance": moments.variance,
                "gaps": moments.gaps,
                "is_genotype": is_genotype,
            }
        )
    return _joined(parts) | {"row_squares": squares}


def _multiply(
    centre: np.ndarray, scale: np.ndarray, windows: Iterator[tuple[slice, Window]], rows: int, block: np.ndarray
) -> Arrays:
    vectors, loadings, image = Vectors(block), np.empty((len(block), len(centre))), np.zeros((len(block), rows))
    for own, window in windows:
        coefs = window.products(vectors, centre[own], centre[own]) / scale[own] ** 2
        loadings[:, own] = window.add_combinations(coefs, centre[own], LOADING_BYTES, image) * scale[own]
    return {"loadings": loadings, "image": image.astype(np.float32)}
