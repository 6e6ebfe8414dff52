"""The headline speeds. The unit is a scan: plink2 --glm without covariates, on two threads, in the same run."""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import llvmlite.binding
import numpy as np

import dtsright
from benchmarks import measure, real_data, responses
from benchmarks.cohort import cohort, planted, trait
from benchmarks.large_cohort import VARIANTS, Study, imputed, large_cohort, study
from benchmarks.peers import plink2_peer
from benchmarks.report import ROOT, SCRATCH, arguments, publish
from dtsright import TSRightClassifier, TSRightRegressor

HEADER = ["Fit", "Seconds", "Beside", "Its seconds", "Ratio", "r²"]
EARLIER = "026f26c"
WITHOUT_AVX512 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL",
    "OPENBLAS_CORETYPE": "Haswell",
}
ROUNDED_FIT = """
import sys, dtsright
data = dtsright.open_data(*sys.argv[1:3], covariate_file=sys.argv[3])
model = getattr(dtsright, sys.argv[4])(shrinkage=sys.argv[5] or 0)
model.fit(data.X, data.y, covariates=data.covariates).save(sys.argv[6])
"""
SMALL_FIT = """
import sys, time, dtsright
data = dtsright.open_data(*sys.argv[1:])
for features in (500, None):  # the first compiles
    started = time.perf_counter()
    dtsright.TSRightRegressor(shrinkage="auto").fit(data.X if features is None else data.X[:, :features].values, data.y)
print(time.perf_counter() - started)
"""


def fit(drawn: Study, kind: type = TSRightRegressor, **settings: object) -> TSRightRegressor:
    data = drawn.open()
    return kind(**settings).fit(data.X, data.y, covariates=data.covariates)


def timed_fit(drawn: Study, repeats: int, kind: type = TSRightRegressor, **settings: object) -> tuple[float, float]:
    """Median seconds with the files open and cached, and r²."""
    data = drawn.open()
    measure.cache(drawn.source)
    work = partial(kind(**settings).fit, data.X, data.y, covariates=data.covariates)
    seconds, model = measure.timed(work, repeats, warm_up=not settings)
    return seconds, drawn.r2(model)


def scan(folder: Path, repeats: int) -> float:
    measure.cache(folder / "gapless.bed")
    return plink2_peer.glm(folder / "gapless.bed", study(folder, 15).traits, repeats)[0]


def row(name: str, seconds: float, r2: float | None, peer: str, theirs: float) -> list:
    print(found := [name, seconds, peer, theirs, seconds / theirs, r2], flush=True)
    return found


def large(scratch: str, repeats: int) -> list[list]:
    folder = large_cohort(scratch)
    unit, few = ("a scan", scan(folder, repeats)), study(folder, 15)
    rows = [row("Default, 15 effects", *timed_fit(few, repeats), *unit)]
    with tempfile.TemporaryDirectory() as place:
        files = [few.source, "--response", few.traits, "--covariate-file", few.covariates, "--out", f"{place}/m.json"]
        seconds, _ = measure.command(*measure.DTSRIGHT, "fit", *files, "--force", repeats=repeats)
    rows.append(row("The same by the whole command", seconds, None, *unit))
    auto = partial(timed_fit, repeats=repeats, shrinkage="auto")
    rows.append(row('`shrinkage="auto"`, 3,000 effects', *auto(study(folder, 3000)), *unit))
    plain = "that fit", rows[-1][1]
    rows.append(row("With 10% cases", *auto(study(folder, 3000, "0.1"), kind=TSRightClassifier), *plain))
    return [*rows, row("With 40 covariates", *auto(study(folder, 3000, covariates=40)), *plain)]


def dosages(scratch: str, repeats: int) -> list[list]:
    drawn = study(folder := large_cohort(scratch, variants=VARIANTS // 4), 750)
    calls, _ = timed_fit(drawn, repeats, shrinkage="auto")
    found = timed_fit(replace(drawn, source=imputed(folder)), repeats, shrinkage="auto")
    return [row("From dosages in a PGEN, a quarter of the variants", *found, "their `.bed`", calls)]


def realistic(scratch: str, repeats: int, adelie: str) -> list[list]:
    drawn = trait(folder := cohort(scratch), 3000)
    model, X = TSRightRegressor(shrinkage="auto"), dtsright.open_data(folder / "train.bed").X
    seconds, _ = measure.timed(partial(model.fit, X, drawn.y), repeats)
    r2 = np.corrcoef(model.predict(dtsright.open_data(folder / "test.bed").X), drawn.genetic)[0, 1] ** 2
    none = {"covariates": np.empty((len(drawn.y), 0)), "test_covariates": np.empty((len(drawn.genetic), 0))}
    np.savez(folder / "trait.npz", y=drawn.y, genetic=drawn.genetic, **none)
    peer = [adelie, "-m", "benchmarks.peers.adelie_lasso", folder, folder / "trait.npz"]
    lasso = np.median([json.loads(subprocess.check_output(peer, cwd=ROOT))["seconds"] for _ in range(repeats)])
    return [row('Realistic cohort, `shrinkage="auto"`', seconds, r2, "adelie's lasso", lasso)]


def many(scratch: str, repeats: int) -> list[list]:
    files = (folder := cohort(scratch)) / "train.bed", responses.many_traits(folder)
    responses.loop(*files, 1)
    ours, theirs = (
        measure.timed(partial(way, *files), repeats, False)[0] for way in (responses.together, responses.loop)
    )
    return [row(f"Realistic cohort, {responses.TRAITS} traits", ours, None, "a loop", theirs)]


def small(scratch: str, repeats: int) -> list[list]:
    data = dtsright.open_data(source := str(real_data.folder() / "humans" / "1000g_phase3" / "chr*.bed"))
    traits = Path(scratch) / "1000g.tsv"
    data.samples.to_pandas().to_frame("IID").assign(y=planted(data.X, 300)).to_csv(traits, sep="\t", index=False)
    ours, theirs = (
        np.median(
            [
                float(subprocess.check_output([sys.executable, "-c", SMALL_FIT, source, traits], cwd=cwd))
                for _ in range(repeats)
            ]
        )
        for cwd in (ROOT, measure.released(scratch, EARLIER))
    )
    return [row('1000 Genomes, `shrinkage="auto"`', ours, None, EARLIER, theirs)]


def rounding(scratch: str) -> list[list]:
    """r², beside that of the release whose polygenic fit rounds nothing."""
    folder, rows = large_cohort(scratch, variants=VARIANTS // 8), []
    for name, noise, kind in [("0.5% cases", "0.005", "TSRightClassifier"), ("t(1.5) noise", "t", "TSRightRegressor")]:
        drawn, out = study(folder, 100, noise), folder / "rounded.json"
        for shrinkage in ("", "auto"):
            rows.append([name, shrinkage or "default"])
            for cwd in (ROOT, measure.released(scratch, EARLIER)):
                files = [path.resolve() for path in (drawn.source, drawn.traits, drawn.covariates)]
                fit = [sys.executable, "-W", "ignore", "-c", ROUNDED_FIT, *files, kind, shrinkage, out.resolve()]
                subprocess.run(fit, cwd=cwd, check=True)
                rows[-1].append(f"{drawn.r2(dtsright.load(out)):.4f}")
    return rows


def has_avx512() -> bool:
    return "NUMBA_CPU_NAME" not in os.environ and bool(llvmlite.binding.get_host_cpu_features().get("avx512f"))


def main() -> None:
    options = arguments(
        __doc__,
        scratch=SCRATCH,
        adelie=".venv-adelie/bin/python",
        repeats=3,
        parts="large,dosages,realistic,many,small,rounding",
        avx2=False,
    )
    if options.avx2 and os.environ | WITHOUT_AVX512 != os.environ:  # the libraries read these as they load
        os.execve(sys.executable, sys.orig_argv, os.environ | WITHOUT_AVX512)
    warnings.simplefilter("ignore")
    parts = {"large": large, "dosages": dosages, "realistic": partial(realistic, adelie=options.adelie), "many": many}
    parts |= {"small": small} if "DTSRIGHT_DATA" in os.environ else {}
    rows = [
        row for name, part in parts.items() if name in options.parts for row in part(options.scratch, options.repeats)
    ]
    if rows:
        publish("biobank" if has_avx512() else "biobank-avx2", HEADER, rows, options.record)
    if "rounding" in options.parts and not options.avx2:
        publish("rounding", ["Trait", "Fit", "r²", f"r² of {EARLIER}"], rounding(options.scratch), options.record)


if __name__ == "__main__":
    main()
