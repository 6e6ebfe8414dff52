"""plink2 --glm on two threads: one variant at a time, by least squares. Missing calls slow it, so it gets none."""

import tempfile
from pathlib import Path

from benchmarks import measure


def glm(source: Path, traits: Path, repeats: int) -> tuple[float, float]:
    """Seconds, and peak GB."""
    with tempfile.TemporaryDirectory(dir=source.parent) as place:
        files = ["--bfile" if source.suffix == ".bed" else "--pfile", source.with_suffix(""), "--pheno", traits]
        return measure.command(
            "plink2", "--threads", 2, *files, "--glm", "allow-no-covars", "--out", f"{place}/glm", repeats=repeats
        )
