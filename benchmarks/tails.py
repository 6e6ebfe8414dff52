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
from scipy.special import expit
from scipy.stats import chi2

import dtsright
from benchmarks.cohort import write_traits
from benchmarks.report import ROOT, SCRATCH, arguments, pool, publish
from benchmarks.settings import normal_ranks
from benchmarks.shapes import ADDED, SHAPES, Cell, draw, part_of_cohort

RELEASE = "7ab4032"  # the last that fitted every trait on its own scale
CELLS = [Cell(*parts) for parts in product(SHAPES, (150, 2500), (False, True)) if parts[0] != ADDED or parts[2]]
NEW_NOISE = 20  # times for each test sample, as one draw of a skewed trait says little of its mean
CLEAR, TAGS = 1e-10, (0.1, 0.5)  # a p-value; and r², as for a locus and for a proxy
CARRIERS, RARE_SAMPLES, RARE_VARIANTS = (6, 12, 25, 60, 150), 20_000, 5000


def released(folder, drawn):
    """The file of the release's coefficients for a draw's values and for its normal ranks. It is kept between runs."""
    return folder / RELEASE / f"{'-'.join(str(int(part)) for part in drawn.seed)}.npy"


def fit_by_release(folder, draws, cell):
    traits = []
    for drawn in (draw(folder, cell, number) for number in range(draws)):
        if not (path := released(folder, drawn)).exists():
            known = {} if drawn.covariates is None else {"covariates": drawn.covariates}
            traits.append(path.with_suffix(".npz"))
            np.savez(traits[-1], responses=[drawn.y, normal_ranks(drawn.y)], **known)
    if traits:
        peer = [sys.executable, ROOT / "benchmarks" / "peers" / "release_peer.py", folder / "train.bed", *traits]
        subprocess.run(peer, check=True, env=os.environ | {"PYTHONPATH": str(folder / RELEASE)})


def unpack_release(folder):
    if (folder / RELEASE).exists():
        return
    archive = subprocess.check_output(["git", "archive", RELEASE, "dtsright"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / RELEASE, filter="data")


@cache
def opened(folder):
    return [dtsright.open_data(folder / f"{name}.bed").X for name in ("train", "test")]


@cache
def new_calls(folder):
    with open_bed(folder / "test.bed") as bed:
        calls = bed.read(dtype="float32", num_threads=1)
    calls -= np.nanmean(calls, axis=0)
    return np.nan_to_num(calls, copy=False)


def beyond(values, covariates):
    terms = np.column_stack([np.ones(len(values)), *([] if covariates is None else [covariates])])
    return values - terms @ np.linalg.lstsq(terms, values)[0]


def r2(a, b):
    return np.corrcoef(a, b)[0, 1] ** 2 if a.std() else 0.0


def one_polygenic(folder, cell, number):
    drawn = draw(folder, cell, number)
    model = dtsright.TSRightRegressor(shrinkage="auto").fit(opened(folder)[0], drawn.y, covariates=drawn.covariates)
    test, known = slice(drawn.count, None), drawn.known[drawn.count :] if cell.covariates else None
    coefs = np.vstack([model.coef_, np.load(released(folder, drawn))])
    score, *theirs = coefs.astype(np.float32) @ new_calls(folder).T
    new = beyond(np.mean([drawn.trait(repeat)[test] for repeat in range(1, NEW_NOISE + 1)], axis=0), known)
    on_scale = {
        "values": lambda y: y,
        "normal ranks": normal_ranks,
        "normal ranks after the covariates": lambda y: normal_ranks(beyond(y, drawn.covariates)),
    }[model.variance_scale_]
    shares = [
        r2(beyond(on_scale(drawn.trait(repeat)[: drawn.count]), drawn.covariates), drawn.genetic[: drawn.count])
        for repeat in range(NEW_NOISE)
    ]
    # The share of a variance that rests on a few rows belongs to this draw of the noise.
    truth = shares[0] if "t(" in cell.shape else np.mean(shares)
    accuracy = [r2(each, drawn.genetic[test]) for each in (score, *theirs)]
    return *accuracy, new @ score / (beyond(score, known) @ score), model.variance_explained_ / truth, model.converged_


def one_selection(folder, cell, number):
    """How many causal variants plink2 finds, and how many of those the default fit selects or tags."""
    drawn = draw(folder, cell, number)
    model = dtsright.TSRightRegressor().fit(opened(folder)[0], drawn.y, covariates=drawn.covariates)
    with tempfile.TemporaryDirectory() as name, open_bed(folder / "gapless.bed") as bed:
        own = Path(name)
        (own / "causal").write_text("\n".join(bed.sid[drawn.causal]))
        trait = write_traits(
            own / "trait", y=normal_ranks(drawn.y), age=drawn.known[: drawn.count, 0], sex=drawn.known[: drawn.count, 1]
        )
        known = ["--covar", trait, "--covar-name", "age,sex"] if cell.covariates else []
        test = ["--pheno", trait, "--pheno-name", "y", "--glm", "hide-covar", "allow-no-covars", *known]
        words = ["plink2", "--bfile", folder / "train", "--extract", own / "causal", *test, "--threads", "1"]
        subprocess.run([*words, "--out", own / "out"], check=True, capture_output=True)
        clear = drawn.causal[pd.read_csv(own / "out.y.glm.linear", sep="\t")["P"].astype(float) < CLEAR]
        if not (len(clear) and len(model.support_)):
            return len(clear), 0, 0
        calls = bed.read(np.s_[:, np.r_[clear, model.support_]], dtype="float32", num_threads=1)
    squares = np.corrcoef(calls.T)[: len(clear), len(clear) :] ** 2
    return len(clear), *((squares.max(axis=1) >= least).sum() for least in TAGS)


def rare_outcome(kind, rng, risk):
    """The estimator, y, each sample's events, and how many it would have had at the average risk."""
    if kind == "Times":
        time, end = 10 * rng.exponential(np.exp(-risk)), rng.uniform(5, 15, len(risk))
        y = pd.DataFrame({"time": np.minimum(time, end), "event": time < end})
        return dtsright.TSRightCox, y, y["event"].to_numpy(float), y["time"].to_numpy()
    y = rng.poisson(np.exp(risk)) if kind == "Counts" else (rng.random(len(risk)) < expit(risk)).astype(int)
    return dtsright.TSRightPoisson if kind == "Counts" else dtsright.TSRightClassifier, y, y, np.ones(len(y))


def likelihood_ratio(kind, carrier, events, exposure):
    """Of one rate for the carriers and one for the others, against one for all."""

    def log_likelihood(rows):
        count, total = events[rows].sum(), exposure[rows].sum()
        parts = (count, total - count) if kind == "Classes" else (count,)
        return sum(part * np.log(part / total) for part in parts if part)

    return 2 * (log_likelihood(carrier) + log_likelihood(~carrier) - log_likelihood(slice(None)))


def one_rare(kind, rate, number):
    """Four variants for each number of carriers, whose effects put them on both sides of the threshold."""
    rng = np.random.default_rng([number, int(1 / rate)])
    frequency = np.exp(rng.uniform(np.log(1e-4), np.log(0.5), RARE_VARIANTS))
    X = sum((rng.random((RARE_SAMPLES, RARE_VARIANTS), np.float32) < frequency).astype(np.int8) for _ in range(2))
    causal, carriers = rng.choice(RARE_VARIANTS, 4 * len(CARRIERS), replace=False), np.repeat(CARRIERS, 4)
    X[:, causal] = np.column_stack([rng.permutation(RARE_SAMPLES) < count for count in carriers])
    effects = np.log1p(rng.uniform(8, 40, len(causal)) / (rate * carriers))
    estimator, y, events, exposure = rare_outcome(kind, rng, np.log(rate) + (X[:, causal] * effects).max(axis=1))
    clear = causal[[chi2.sf(likelihood_ratio(kind, X[:, j] > 0, events, exposure), 1) < CLEAR for j in causal]]
    support = estimator().fit(X, y).support_
    return len(clear), int(np.isin(clear, support).sum()), len(np.setdiff1d(support, causal))


def shapes_table(workers, folder, cells, draws, parts, every):
    if "polygenic" in parts:
        list(workers.map(partial(fit_by_release, folder, draws), cells))
    for cell in cells:
        row = [f"{cell.shape}; {cell.effects:,} effects{', covariates' * cell.covariates}" if every else cell.shape]
        if "polygenic" in parts:
            found = np.array(list(workers.map(partial(one_polygenic, folder, cell), range(draws))))
            ratios = found[:, 0] / found[:, 1:3].max(axis=1)
            shown = [*found[np.argmin(ratios), :3], ratios.min(), *found[:, 3:5].mean(axis=0)]
            row += [
                f"{value:.{2 + (at == 3)}f}" for at, value in enumerate(shown[: 4 if "t(1.5)" in cell.shape else 6])
            ]
            row += [""] * (7 - len(row))
            row[1] += "" if found[:, 5].all() else " (unsettled)"
        if "selection" in parts:
            clear, *tagged = np.array(list(workers.map(partial(one_selection, folder, cell), range(draws)))).T
            row += [clear.sum(), *(f"{(clear - own).sum()} ({(clear - own).max()})" for own in tagged)]
        print(*row, sep=" | ", flush=True)
        yield row


def rare_table(workers, draws):
    for kind, rate in product(("Classes", "Times", "Counts"), (0.005, 0.05)):
        clear, found, false = np.array(list(workers.map(partial(one_rare, kind, rate), range(draws)))).T
        yield [kind, f"{rate:.1%}", f"{found.sum()} of {clear.sum()}", (clear - found).max(), false.sum()]


def main():
    options = arguments(__doc__, scratch=SCRATCH, draws=5, parts="polygenic,selection,rare", shapes="", every=False)
    warnings.simplefilter("ignore")
    folder = part_of_cohort(options.scratch)
    unpack_release(folder)
    cells = CELLS if options.every else [cell for cell in CELLS if cell.covariates and cell.effects == 2500]
    cells = [cell for cell in cells if options.shapes in cell.shape]
    with pool() as workers:
        header = ["Trait"]
        header += ["r²", "Values", "Ranks", "Ratio", "Slope", "Variance"] * ("polygenic" in options.parts)
        header += ["Clear", *(f"Missed at {least}" for least in TAGS)] * ("selection" in options.parts)
        if len(header) > 1:
            rows = list(shapes_table(workers, folder, cells, options.draws, options.parts, options.every))
            publish("tails-shapes", header, rows, options.record)
        if "rare" in options.parts:
            header = ["Outcome", "Rate", "Selected", "Most missed", "False"]
            publish("tails-rare", header, list(rare_table(workers, options.draws)), options.record)


if __name__ == "__main__":
    main()
