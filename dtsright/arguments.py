"""The kinds of argument that public functions take. They are for readers and type checkers, and import nothing."""

from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    import dask.array as da
    import distributed
    import matplotlib.axes
    import numpy as np
    import pandas as pd
    import scipy.sparse
    import xarray as xr
    import zarr
    from numpy.typing import ArrayLike

MatrixLike: TypeAlias = "ArrayLike | pd.DataFrame | scipy.sparse.sparray | zarr.Array | da.Array | xr.DataArray"
VectorLike: TypeAlias = "ArrayLike | pd.Series | zarr.Array | xr.DataArray"
PerRow: TypeAlias = "VectorLike | None"  # weights or groups
Covariates: TypeAlias = "ArrayLike | pd.DataFrame | dict[str, ArrayLike] | xr.DataArray | xr.Dataset | None"
Related: TypeAlias = "ArrayLike | pd.DataFrame | xr.DataArray | dict[str, VectorLike | pd.DataFrame] | None"
ClassWeight: TypeAlias = "str | dict[str | float, float] | None"
Seed: TypeAlias = "int | np.random.Generator | np.random.RandomState | None"
DaskClient: TypeAlias = "distributed.Client | None"
Size: TypeAlias = "int | str | None"  # bytes, or text such as "500MB"
Axes: TypeAlias = "matplotlib.axes.Axes"
OptionalAxes: TypeAlias = "Axes | None"
