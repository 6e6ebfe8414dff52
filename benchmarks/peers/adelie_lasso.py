"""adelie's lasso on a .bed, stopped by validation: python -m benchmarks.peers.adelie_lasso FOLDER TRAIT.npz.

It gets help that we do not: the held-out genetic value itself chooses the genotypes' scaling, and where to stop.
"""

import sys
import tempfile
from pathlib import Path

import adelie
import numpy as np

PATIENCE = 2  # points of the path
SCALINGS = (0, 0.5, 1)  # powers of the standard deviation: as counted, as in our prior, and standardised


def calls(prefix: Path) -> np.ndarray:
    """Variants by samples, with -9 for a missing call."""
    samples = len(prefix.with_suffix(".fam").read_text().splitlines())
    table = np.array([2, -9, 1, 0], np.int8)[np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3].view(np.uint32)[:, 0]
    return table[np.fromfile(prefix.with_suffix(".bed"), np.uint8, offset=3)].view(np.int8).reshape(-1, samples)


def best_r2(X: object, y: np.ndarray, penalty: np.ndarray, test: np.ndarray, genetic: np.ndarray) -> float:
    found: list[float] = []

    def has_peaked(state: object) -> bool:
        if state.betas.shape[0] > len(found):
            coef = state.betas[-1].toarray().ravel()
            chosen = np.flatnonzero(coef)
            prediction = coef[chosen] @ test[chosen].astype(np.float32)
            found.append(np.corrcoef(prediction, genetic)[0, 1] ** 2 if len(chosen) else 0.0)
        return max(found, default=0) > 0 and np.argmax(found) < len(found) - PATIENCE

    glm = (adelie.glm.binomial if len(set(y)) == 2 else adelie.glm.gaussian)(y)
    path = {"lmda_path_size": 25, "min_ratio": 0.02, "early_exit": False, "exit_cond": has_peaked}
    adelie.grpnet(X, glm, penalty=penalty, progress_bar=False, **path)
    return max(found)


def main(folder: Path, trait: str) -> None:
    test, data = calls(folder / "test"), np.load(trait)
    deviations = np.maximum([row.std() for row in calls(folder / "gapless")], 0.01).astype(np.float32)
    with tempfile.NamedTemporaryFile(suffix=".snpdat") as file:
        snps = adelie.io.snp_unphased(file.name, read_mode="file")
        snps.write(calls(folder / "train").T, impute_method="mean")
        X, y = adelie.matrix.snp_unphased(snps, dtype=np.float32), data["y"].astype(np.float32)
    print(*(best_r2(X, y, deviations**power, test, data["genetic"]) for power in SCALINGS))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
