"""Default fits from people's own genotype files, beside plink2 --glm and bare reads. 15 true variants."""

import os
import re
import subprocess
import tempfile
from collections import deque
from functools import partial
from pathlib import Path

import numpy as np
import zarr

import dtsright
from benchmarks import measure
from benchmarks.cohort import cohort, converted, mosaic, planted, trait, write_traits
from benchmarks.peers import plink2_peer
from benchmarks.report import SCRATCH, arguments, publish


def fit(source: Path | str, traits: Path, **settings: object) -> dtsright.TSRightRegressor:
    """Opening the files counts towards the time."""
    data = dtsright.open_data(source, traits)
    return dtsright.TSRightRegressor(**settings).fit(data.X, data.y)


def bare_read(path: Path) -> None:
    if path.suffix == ".bgen":
        from bgen import BgenReader

        deque((variant.alt_dosage for variant in BgenReader(path)), 0)
    else:
        calls = zarr.open_array(path / "call_genotype", mode="r")
        deque((calls[at : at + calls.chunks[0]] for at in range(0, calls.shape[0], calls.chunks[0])), 0)


def forecast(source: Path, traits: Path) -> float:
    output = subprocess.run(
        [*measure.DTSRIGHT, "inspect", source, "--response", traits], capture_output=True, text=True
    )
    return float(re.findall(r"roughly ([\d.]+) s", output.stdout)[0])


def formats(folder: Path) -> list[list]:
    traits, bed, model = (
        write_traits(folder / "few.tsv", y=trait(folder, 15).y),
        folder / "train.bed",
        folder / "few.json",
    )
    rows, expected = [], fit(bed, traits)

    def add(name: str, seconds: float, peer: str, theirs: float, foreseen: float | None = None) -> None:
        rows.append([name, seconds, peer, theirs, seconds / theirs, foreseen])
        print(rows[-1], flush=True)

    for suffix, name in {".bed": "`.bed`", ".pgen": "PGEN", ".bgen": "BGEN", ".vcz": "VCF Zarr"}.items():
        source, quick = converted(folder, f"train{suffix}"), suffix in (".bed", ".pgen")
        seconds, found = measure.timed(partial(fit, source, traits), 5 if quick else 1)
        np.testing.assert_allclose(found.coef_, expected.coef_, atol=1e-6)
        if quick:
            peer = "plink2", plink2_peer.glm(converted(folder, f"gapless{suffix}"), traits, 5)[0]
        else:
            peer = "one bare read", measure.timed(partial(bare_read, source), 1, warm_up=False)[0]
        add(f"{name}, warm", seconds, *peer, forecast(source, traits))
        if suffix == ".bed":
            whole = [*measure.DTSRIGHT, "fit", bed, "--response", traits, "--out", model, "--force"]
            add("`.bed`, the whole command", measure.command(*whole, repeats=5)[0], *peer)
            with tempfile.TemporaryDirectory() as empty:
                add(
                    "The same, the first time on a machine",
                    measure.command(*whole, env=os.environ | {"NUMBA_CACHE_DIR": empty})[0],
                    *peer,
                )

    return rows


def sizes(folder: Path) -> list[list]:
    rows = []
    with tempfile.TemporaryDirectory(dir=folder) as place, measure.cluster(2) as client:
        for samples in (20_000, 200_000):
            mosaic(folder / "train.bed", source := Path(place, f"{samples}.bed"), samples, range(50_000))
            traits = write_traits(Path(place, "traits.tsv"), y=planted(dtsright.open_data(source).X, 15))
            with measure.peak_memory(lambda: measure.worker_processes(client)) as peaks:
                seconds, _ = measure.timed(partial(fit, source, traits, client=client), 3)
            rows.append([f"{samples:,} x 50,000, on two warm workers of 700 MB", seconds, max(peaks.values()) / 1e9])
            print(rows[-1], flush=True)
    return rows


def main() -> None:
    options = arguments(__doc__, scratch=SCRATCH, parts="formats,sizes")
    folder = cohort(options.scratch)
    if "formats" in options.parts:
        header = ["Fit", "Seconds", "Beside", "Its seconds", "Ratio", "`inspect` forecasts"]
        publish("genotypes", header, formats(folder), options.record)
    if "sizes" in options.parts:
        publish("samples", ["`.bed`", "Seconds", "Peak GB"], sizes(folder), options.record)


if __name__ == "__main__":
    main()
