"""The xarray Dataset that users get."""

from typing import Any

import numpy as np
import xarray as xr

from dtsright.inputs.handover import lazy_array
from dtsright.matrix.labelled import LabelledMatrix


def as_dataset(source: LabelledMatrix) -> xr.Dataset:
    attrs: dict[str, Any] = {"has_covariates": 1} if source.covariates else {}
    attrs |= {"has_offset": 1} if source.offset else {}
    attrs |= {} if source.variable is None else {"variable": source.variable}
    variables: dict[str, Any] = {"X": (("samples", "features"), lazy_array(source), attrs)}
    coords: dict[str, Any] = {}
    for name, axis, values in source.vectors():
        (coords if axis == "features" or name == axis else variables)[name] = axis, values
    if source.event and (y := source.y) is not None:
        coords["outcome"] = names = list(y.dtype.names or ())
        variables["y"] = ("samples", "outcome"), np.column_stack([y[name] for name in names])
    if source.offset:
        variables["offset"] = "samples", source.annotations[source.offset]
    if names := list(source.covariates):
        columns = [source.annotations[name] for name in names]
        table = np.array(columns, np.result_type(*columns)).T
        variables["covariates"] = ("samples", "covariate"), table, {"categorical": list(source.categorical)}
        coords["covariate"] = names
    if names := list(source.responses):
        columns = [source.annotations[name] for name in names]
        variables.pop("response", None)
        variables["Y"] = ("samples", "response"), np.array(columns, np.result_type(*columns)).T
        coords["response"] = names
    data = xr.Dataset(variables, coords, {"matched": source.matrix.shape[0], "dropped": source.dropped})
    if source.response:
        data["y"].attrs["long_name"] = source.response
    for name in {"X", "y", "Y"}.intersection(variables):
        data[name].attrs |= source.transform.attrs if source.transform else {}
    return data
