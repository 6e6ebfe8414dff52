"""adelie's lasso on a .bed, stopped by validation: python -m benchmarks.peers.adelie_lasso FOLDER TRAITS.npz.

It gets help that we do not. Its own SNP matrix is made beforehand, untimed, and the held-out genetic value itself says
where to stop, so it trains on every row.
"""

import json
import os
import sys
import time
from pathlib import Path

import adelie
import numpy as np

THREADS = os.cpu_count() or 1
PATIENCE = 2  # points of the path


def calls(prefix: Path) -> np.ndarray:
    """Variants by samples, with -9 for a missing call."""
    samples = len(prefix.with_suffix(".fam").read_text().splitlines())
    table = np.array([2, -9, 1, 0], np.int8)[np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3].view(np.uint32)[:, 0]
    return table[np.fromfile(prefix.with_suffix(".bed"), np.uint8, offset=3)].view(np.int8).reshape(-1, samples)


def main(folder: Path, traits: str) -> None:
    snps, test, data = (
        adelie.io.snp_unphased(str(folder / "train.snpdat"), read_mode="file"),
        calls(folder / "test"),
        np.load(traits),
    )
    if not (folder / "train.snpdat").exists():
        snps.write(calls(folder / "train").T, impute_method="mean", n_threads=THREADS)
    X, terms = adelie.matrix.snp_unphased(snps, n_threads=THREADS, dtype=np.float32), data["covariates"].shape[1]
    if terms:
        covariates = adelie.matrix.dense(np.asfortranarray(data["covariates"], np.float32), n_threads=THREADS)
        X = adelie.matrix.concatenate([X, covariates], axis=1, n_threads=THREADS)
    found: list[float] = []

    def has_peaked(state: object) -> bool:
        if state.betas.shape[0] > len(found):
            coef = state.betas[-1].toarray().ravel()
            chosen = np.flatnonzero(coef[: len(test)])
            prediction = coef[chosen] @ test[chosen].astype(np.float32) + data["test_covariates"] @ coef[len(test) :]
            found.append(np.corrcoef(prediction, data["genetic"])[0, 1] ** 2 if len(chosen) else 0.0)
        return max(found, default=0) > 0 and np.argmax(found) < len(found) - PATIENCE

    y = data["y"].astype(np.float32)
    glm, started = (adelie.glm.binomial if len(set(y)) == 2 else adelie.glm.gaussian)(y), time.perf_counter()
    penalty = np.r_[np.ones(len(test)), np.zeros(terms)].astype(np.float32)
    adelie.grpnet(
        X,
        glm,
        penalty=penalty,
        lmda_path_size=30,
        min_ratio=0.02,
        early_exit=False,
        n_threads=THREADS,
        progress_bar=False,
        exit_cond=has_peaked,
    )
    print(json.dumps({"seconds": time.perf_counter() - started, "r2": max(found)}))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
