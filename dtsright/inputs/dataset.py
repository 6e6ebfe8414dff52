"""The xarray Dataset that users get."""

from typing import Any

import numpy as np
import xarray as xr

from dtsright.files import StrPath
from dtsright.inputs.arrays import as_labelled
from dtsright.inputs.handover import lazy_array
from dtsright.inputs.store import copy_matrix, new_store, write_vector
from dtsright.matrix.labelled import LabelledMatrix
from dtsright.matrix.zarr_watch import warn_of_gaps

RESERVED = ("X", "y", "samples", "features", "covariates", "covariate")


def as_dataset(
    source: LabelledMatrix, values: dict[str, np.ndarray], column: str | None, covariates: list[str], dropped: int
) -> xr.Dataset:
    attrs = {"has_covariates": 1} if covariates else {}
    variables: dict[str, Any] = {"X": (("samples", "features"), lazy_array(source.matrix), attrs)}
    coords: dict[str, Any] = {} if source.samples is None else {"samples": source.samples}
    if source.features is not None:
        details = source.features.rename(columns={"name": "features"})
        coords |= {name: ("features", np.asarray(detail)) for name, detail in details.items()}
    if column is not None:
        variables["y"] = ("samples", values[column])
    if covariates:
        table = np.array([values[name] for name in covariates], np.result_type(*(values[name] for name in covariates)))
        variables["covariates"], coords["covariate"] = (("samples", "covariate"), table.T), covariates
    variables |= {
        name: ("samples", vector)
        for name, vector in values.items()
        if name and name not in (*RESERVED, *coords, column)
    }
    return xr.Dataset(variables, coords, {"matched": source.matrix.shape[0], "dropped": dropped})


def write_store(
    data: xr.Dataset, path: StrPath, compress: bool = False, single: bool = False, force: bool = False
) -> None:
    """Copy what ``open_data`` gave into one of our stores. ``single`` rounds float64 to float32."""
    matrix = as_labelled(data["X"]).matrix
    covariates = data["covariate"].values.tolist() if "covariates" in data else []
    with new_store(path, force, covariates=covariates) as group:
        copy_matrix(
            group, matrix, compress, np.dtype(np.float32) if single and matrix.dtype == np.float64 else matrix.dtype
        )
        for name, vector in data.variables.items():
            if vector.dims in (("samples",), ("features",)):
                write_vector(group, str(name), str(vector.dims[0]), vector.values)
    warn_of_gaps(matrix.gaps)
