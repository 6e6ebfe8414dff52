"""adelie: the lasso path, stopped once it holds the true number of features. It needs NumPy 1."""

import os
import tempfile

import adelie
import numpy as np

THREADS = os.cpu_count() or 1


def prepare(X: np.ndarray) -> object:
    """Genotypes go into adelie's own SNP matrix. Like loading, this is not timed."""
    if X.dtype != np.int8:
        return X
    with tempfile.NamedTemporaryFile(suffix=".snpdat") as file:
        snps = adelie.io.snp_unphased(file.name, read_mode="file")
        snps.write(X, impute_method="mean", n_threads=THREADS)
        return adelie.matrix.snp_unphased(snps, n_threads=THREADS, dtype=np.float32)


def fit(X: object, y: np.ndarray, sparsity: int, logistic: bool) -> np.ndarray:
    glm = (adelie.glm.binomial if logistic else adelie.glm.gaussian)(y.astype(np.float32))
    state = adelie.grpnet(
        X, glm, lmda_path_size=20, min_ratio=0.05, n_threads=THREADS, progress_bar=False,
        exit_cond=lambda state: state.betas.shape[0] > 0 and state.betas[-1].nnz >= sparsity,
    )  # fmt: skip
    return state.betas[-1].toarray().ravel()
