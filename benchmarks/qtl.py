"""``qtl`` on GEUVADIS beside QTLtools, which Debian's qtltools and qtltools-example hold."""

import gzip
import resource
import subprocess
import tarfile
import tempfile
import time
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.linear_model import LassoCV

import dtsright
from benchmarks import measure
from benchmarks.report import SCRATCH, arguments, pool, publish
from dtsright.inputs.tables.places import as_places

ARCHIVE = "/usr/share/doc/qtltools/examples/examples.tar.xz"
VCF, BED, COVARIATES = "genotypes.chr22.vcf.gz", "genes.50percent.chr22.bed.gz", "genes.covariates.pc50.txt.gz"
NEAR = 100_000  # bases from a gene, within which effects are planted
PEER_GENES = 4  # a draw takes one gene in so many, where QTLtools or a whole fit must run for each


def geuvadis(scratch: str) -> Path:
    if not (folder := Path(scratch) / "geuvadis").exists():
        with tarfile.open(ARCHIVE) as archive:
            archive.extractall(folder, filter="data")
    return folder


@cache
def opened(folder: Path) -> tuple:
    data = dtsright.open_data(folder / VCF, folder / BED, columns="all", covariate_file=folder / COVARIATES)
    return data, data.X.values, as_places(folder / BED, data.response.values.tolist())


def cost(*command: object) -> tuple[float, float]:
    """Processor seconds, and peak GB."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    _, peak = measure.command(*command)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, peak


def qtltools(folder: Path, bed: Path) -> tuple[set[str], float]:
    """The genes at a false discovery rate of 5%, and the processor time."""
    with tempfile.TemporaryDirectory() as place:
        files = ["--vcf", folder / VCF, "--bed", bed, "--cov", folder / COVARIATES, "--out", f"{place}/out"]
        seconds, _ = cost("QTLtools", "cis", *files, "--permute", 1000, "--seed", 1, "--silent")
        table = pd.read_csv(f"{place}/out", sep=" ", header=None)
    return set(table[0][stats.false_discovery_control(table.iloc[:, -1].fillna(1)) < 0.05]), seconds


def found(result: object) -> set[str]:
    return set(result.traits["trait"][result.traits["q_value"] < 0.05])


def real_genes(folder: Path) -> list[list]:
    with tempfile.TemporaryDirectory() as place:
        files = [folder / VCF, "--response", folder / BED, "--covariate-file", folder / COVARIATES]
        seconds, _ = cost(*measure.DTSRIGHT, "qtl", *files, "--out", place)
        ours = set(pd.read_csv(f"{place}/traits.tsv", sep="\t").query("q_value < 0.05")["trait"])
    theirs, their_seconds = qtltools(folder, folder / BED)
    return [
        [
            len(ours),
            len(theirs),
            f"{len(ours & theirs) / len(theirs):.1%}",
            seconds,
            their_seconds,
            seconds / their_seconds,
        ]
    ]


def shuffled(folder: Path, kind: str, seed: int) -> np.ndarray:
    (data, _, places), rng = opened(folder), np.random.default_rng(seed)
    order = rng.permutation(data.sizes["samples"])
    Y = data.Y.values[order]
    if kind == "1% of the values wild":
        Y = Y + (rng.random(Y.shape) < 0.01) * rng.standard_cauchy(Y.shape) * 50 * Y.std(axis=0)
    if kind == "The lowest 70% at a floor":
        Y = np.maximum(Y, np.quantile(Y, 0.7, axis=0))
    Y = pd.DataFrame(Y, columns=places.index)
    return dtsright.map_qtl(data.X, Y, places, data.covariates.values[order], random_state=seed).traits["adjusted_p"]


def uniformity(folder: Path, draws: int) -> list[list]:
    rows = []
    for kind in ("As measured", "1% of the values wild", "The lowest 70% at a floor"):
        with pool() as workers:
            p = np.array(list(workers.map(partial(shuffled, folder, kind), range(draws))))
        least = min(stats.kstest(own, "uniform").pvalue for own in p)
        rows.append([kind, *(f"{(p < limit).mean():.2%}" for limit in (0.5, 0.05, 0.01, 0.001)), least])
        print(rows[-1], flush=True)
    return rows


def planted(folder: Path, seed: int, count: int, size: tuple[float, float], noise: str = "normal") -> tuple:
    """For each gene, so many causal variants near it, each with an effect in this range for one standard deviation.

    Gives the traits, their causal columns, and the covariates' part.
    """
    (data, X, places), rng = opened(folder), np.random.default_rng([seed, count])
    nearest = (np.abs(data.position.values - start) for start in places["start"])
    causal = np.array(
        [rng.choice(np.flatnonzero(own <= max(NEAR, np.sort(own)[50])), count, replace=False) for own in nearest]
    )
    effects = rng.uniform(*size, causal.shape) * rng.choice([-1, 1], causal.shape)
    genetic = (stats.zscore(X[:, causal]) * effects).sum(axis=2)
    shared = stats.zscore(data.covariates.values) @ rng.normal(0, 0.1, (data.sizes["covariate"], len(places)))
    errors = rng.standard_normal(genetic.shape) if noise == "normal" else rng.standard_t(2.2, genetic.shape)
    Y = pd.DataFrame(genetic + shared + errors, columns=places.index)
    return Y, dict(zip(places.index, causal, strict=True)), pd.DataFrame(shared, columns=places.index)


def power_of_one(folder: Path, noise: str, seed: int) -> list[int]:
    """How many genes we find, and QTLtools on the traits' normal ranks."""
    data, _, places = opened(folder)
    Y = planted(folder, seed, 1, (0.2, 0.35) if noise == "normal" else (0.25, 0.5), noise)[0].iloc[
        :, seed % PEER_GENES :: PEER_GENES
    ]
    labels = pd.read_csv(folder / BED, sep="\t", usecols=range(6)).set_index("gene", drop=False).loc[Y.columns]
    ranks = pd.DataFrame(stats.norm.ppf((Y.rank() - 0.5) / len(Y)).T, Y.columns, data.samples.values)
    with tempfile.TemporaryDirectory() as place:
        pd.concat([labels, ranks], axis=1).to_csv(bed := Path(place, "genes.bed"), sep="\t", index=False)
        subprocess.run(["bgzip", bed], check=True)
        subprocess.run(["tabix", "-p", "bed", f"{bed}.gz"], check=True)
        theirs, _ = qtltools(folder, Path(f"{bed}.gz"))
    return [len(found(dtsright.map_qtl(data.X, Y, places, data.covariates.values))), len(theirs)]


def power(folder: Path, draws: int) -> list[list]:
    rows = []
    for name, noise in {"Normal": "normal", "t(2.2)": "t"}.items():
        with pool() as workers:
            ours, theirs = np.array(list(workers.map(partial(power_of_one, folder, noise), range(draws)))).T
        rows.append([name, int(ours.sum()), int(theirs.sum()), ours.sum() / theirs.sum(), (ours / theirs).min()])
        print(rows[-1], flush=True)
    return rows


def sets_of_one(folder: Path, method: str, count: int, seed: int) -> list[tuple]:
    """For each set: whether it holds a causal variant, and its size."""
    (data, X, places), (Y, causal, shared) = opened(folder), planted(folder, seed, count, (0.2, 0.6))
    if method == "`map_qtl`":
        sets = dtsright.map_qtl(data.X, Y.iloc[:, seed % 2 :: 2], places, data.covariates.values).sets
    else:
        tables = {}
        for name in Y.columns[seed % PEER_GENES :: PEER_GENES]:
            window = np.flatnonzero(np.abs(data.position.values - places["start"][name]) <= 500_000)
            given = X[:, window], (Y - shared)[name].to_numpy()
            model = dtsright.TSRightRegressor().fit(*given)
            own = dtsright.credible_sets(model, *given)
            tables[name] = own.assign(index=window[own["index"].to_numpy(int)])
        sets = pd.concat(tables, names=["trait"]).reset_index("trait")
    return [(own["index"].isin(causal[name]).any(), len(own)) for (name, _), own in sets.groupby(["trait", "set"])]


def coverage(folder: Path, draws: int) -> list[list]:
    rows = []
    with pool() as workers:
        for method in ("`map_qtl`", "`credible_sets`"):
            for count in (1, 2, 3):
                each = [*map(np.array, workers.map(partial(sets_of_one, folder, method, count), range(draws)))]
                holds, size = np.concatenate(each).T
                shares = holds.mean(), min(own[:, 0].mean() for own in each)
                rows.append([method, count, len(holds), *(f"{share:.1%}" for share in shares), int(np.median(size))])
                print(rows[-1], flush=True)
    return rows


def prediction(folder: Path) -> list[list]:
    """Each gene's held-out r², once the covariates are taken off it."""
    data, X, places = opened(folder)
    test, train = np.split(np.random.default_rng(0).permutation(len(X)), [len(X) // 4])
    terms, ranks = (
        np.c_[np.ones(len(X)), data.covariates.values],
        stats.norm.ppf((stats.rankdata(data.Y.values, axis=0) - 0.5) / len(X)),
    )
    Y = pd.DataFrame(ranks - terms @ np.linalg.lstsq(terms, ranks)[0], columns=places.index)
    result = dtsright.map_qtl(data.X, Y.mask(Y.index.to_series().isin(test), axis=0), places)
    column, figures = pd.Series(range(X.shape[1]), data.features.values), []
    for name, own in [*result.weights.groupby("trait")][::2]:
        window, y = np.abs(data.position.values - places["start"][name]) <= 500_000, Y[name].to_numpy()
        lasso = LassoCV(alphas=20, eps=0.05, tol=1e-3).fit((x := stats.zscore(X[:, window]))[train], y[train])
        lead = X[test, column[result.traits.set_index("trait")["lead"][name]]]
        scores = X[test][:, column[own["feature"]]] @ own["weight"], lead, lasso.predict(x[test])
        figures.append([np.nan_to_num(np.corrcoef(score, y[test])[0, 1]) ** 2 for score in scores])
    return [[len(figures), *np.mean(figures, axis=0)]]


def growth(folder: Path) -> list[list]:
    """The whole command; and then on workers, the coordinator's share of ``map_qtl``'s processor time."""
    rows, data = [], opened(folder)[0]
    with tempfile.TemporaryDirectory() as place, gzip.open(folder / BED, "rt") as file:
        header, *lines = file
        for copies in (1, 10):
            bed = Path(place, f"{copies}.bed")
            bed.write_text(
                header + "".join(line.replace("ENSG", f"{copy}G") for line in lines for copy in range(copies))
            )
            files = [
                folder / VCF,
                "--response",
                bed,
                "--covariate-file",
                folder / COVARIATES,
                "--out",
                f"{place}/{copies}",
            ]
            seconds, peak = cost(*measure.DTSRIGHT, "qtl", *files, "--workers", "0")
            rows.append([copies * len(lines), seconds, peak, None, None])
        Y = pd.DataFrame(np.repeat(data.Y.values, 10, axis=1), columns=pd.read_csv(bed, sep="\t", usecols=[3])["gene"])
        with measure.cluster(2, "2GB") as client:

            def spent() -> np.ndarray:
                workers = (sum(each.cpu_times()[:2]) for each in measure.worker_processes(client))
                return np.array([time.process_time(), sum(workers)])

            before, result = spent(), dtsright.map_qtl(data.X, Y, bed, data.covariates.values, client=client)
            own, theirs = spent() - before
        threads = pd.read_csv(f"{place}/10/traits.tsv", sep="\t", float_precision="round_trip")
    rows[-1][3:] = (
        f"{own / (own + theirs):.1%}",
        np.abs(np.log(result.traits["adjusted_p"] / threads["adjusted_p"])).max(),
    )
    return rows


def main() -> None:
    options = arguments(__doc__, scratch=SCRATCH, draws=5, parts="genes,null,power,sets,weights,growth")
    warnings.simplefilter("ignore")
    folder = geuvadis(options.scratch)
    parts = {
        "genes": (
            ["Our genes", "QTLtools'", "Of those, ours too", "Our processor seconds", "QTLtools'", "Ratio"],
            partial(real_genes, folder),
        ),
        "null": (
            ["Traits", "p < 0.5", "p < 0.05", "p < 0.01", "p < 0.001", "Least p of a draw's Kolmogorov test"],
            partial(uniformity, folder, options.draws),
        ),
        "power": (
            ["Noise", "Our genes", "QTLtools'", "Ratio", "In the worst draw"],
            partial(power, folder, options.draws),
        ),
        "sets": (
            [
                "From",
                "Causal",
                "Sets",
                "Hold one",
                "In the worst draw",
                "Median size",
            ],
            partial(coverage, folder, options.draws),
        ),
        "weights": (["Genes", "Our weights", "The lead alone", "LassoCV"], partial(prediction, folder)),
        "growth": (
            ["Traits", "Processor seconds", "Peak GB", "On workers: the coordinator's work", "Largest change in log p"],
            partial(growth, folder),
        ),
    }
    for name in options.parts.split(","):
        publish(f"qtl {name}", parts[name][0], parts[name][1](), options.record)


if __name__ == "__main__":
    main()
