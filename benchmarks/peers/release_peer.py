"""Polygenic fits by the release that PYTHONPATH names: python release_peer.py SOURCE TRAIT.npz ...

Each file has ``responses`` and perhaps ``covariates``. Their coefficients go beside it, as .npy.
"""

import sys
from pathlib import Path

import numpy as np

import dtsright

if __name__ == "__main__":
    X = dtsright.open_data(sys.argv[1]).X
    for path in map(Path, sys.argv[2:]):
        with np.load(path) as trait:
            fit, covariates = dtsright.TSRightRegressor(shrinkage="auto").fit, trait.get("covariates")
            np.save(path.with_suffix(".npy"), [fit(X, y, covariates=covariates).coef_ for y in trait["responses"]])
