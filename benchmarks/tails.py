"""Traits whose tails hold the signal: the polygenic fit beside release 7ab4032, and the default fit beside plink2."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import warnings
from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import open_bed

import dtsright
from benchmarks.cohort import write_traits
from benchmarks.report import ROOT, SCRATCH, arguments, pool, publish
from benchmarks.settings import normal_ranks
from benchmarks.shapes import ADDED, SHAPES, Cell, draw, part_of_cohort

RELEASE = "7ab4032"  # the last that fitted every trait on its own scale
CELLS = [Cell(*parts) for parts in product(SHAPES, (150, 2500), (False, True)) if parts[0] != ADDED or parts[2]]


def released(folder, drawn):
    """The release's coefficients for a draw's values and for its normal ranks. They are kept between runs."""
    path = folder / RELEASE / f"{'-'.join(str(int(part)) for part in drawn.seed)}.npz"
    if not path.with_suffix(".npy").exists():
        known = {} if drawn.covariates is None else {"covariates": drawn.covariates}
        np.savez(path, responses=[drawn.y, normal_ranks(drawn.y)], **known)
        peer = [sys.executable, ROOT / "benchmarks" / "peers" / "release_peer.py", folder / "train.bed", path]
        subprocess.run(peer, check=True, env=os.environ | {"PYTHONPATH": str(folder / RELEASE)})
    return np.load(path.with_suffix(".npy"))


def unpack_release(folder):
    archive = subprocess.check_output(["git", "archive", RELEASE, "dtsright"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / RELEASE, filter="data")
