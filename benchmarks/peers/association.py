"""The standard association tools, each giving χ² for every variant. Their results are kept between runs."""

import hashlib
import os
import subprocess
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.cohort import write_traits

ONE_THREAD = os.environ | {"OPENBLAS_NUM_THREADS": "1"}


def bolt(bed: Path, y: np.ndarray) -> tuple[np.ndarray, float]:
    """BOLT-LMM's mixture model, and its seconds on one thread."""
    stem = bed.with_name(f"bolt-{bed.stem}-{hashlib.sha256(y.round(6).tobytes()).hexdigest()[:12]}")
    if not (seconds := stem.with_suffix(".seconds")).exists():
        traits, started = write_traits(stem.with_suffix(".tsv"), y=y), time.perf_counter()
        inputs = ["--bfile", bed.with_suffix(""), "--phenoFile", traits, "--phenoCol", "y"]
        flags = ["--lmm", "--LDscoresUseChip", "--verboseStats", "--statsFile", stem.with_suffix(".stats")]
        with stem.with_suffix(".log").open("w") as log:
            subprocess.run(["bolt", *inputs, *flags], env=ONE_THREAD, stdout=log, stderr=log, check=True)
        seconds.write_text(str(time.perf_counter() - started))
    table = pd.read_csv(stem.with_suffix(".stats"), sep="\t")
    return table.get("CHISQ_BOLT_LMM", table["CHISQ_BOLT_LMM_INF"]).to_numpy(), float(seconds.read_text())
