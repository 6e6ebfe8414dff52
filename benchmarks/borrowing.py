"""What a polygenic fit gains from related traits and from published scores."""

import os
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import open_bed

import dtsright
from benchmarks import real_data
from benchmarks.cohort import CHROMOSOMES, MAGIC, TEST, TRAIN, VARIANTS, chromosome, cohort, write_labels
from benchmarks.report import SCRATCH, arguments, pool, publish
from dtsright import TSRightClassifier, TSRightRegressor

EFFECTS, GENETIC_CORRELATION, NOISE_CORRELATION = 3000, 0.7, 0.3
SECOND_ANCESTRY = 2000  # samples to fit
HELPERS = 5  # of a drug


def genetic_values(paths: list[Path], rng: np.random.Generator, correlations: list[float]) -> np.ndarray:
    """(traits, samples), each with a variance of a half, and with these correlations with the first trait."""
    causal = np.sort(rng.choice(CHROMOSOMES * VARIANTS, EFFECTS, replace=False))
    calls = np.vstack([open_bed(path).read(np.s_[:, causal], dtype="float32") for path in paths])
    own, shared = rng.standard_normal((len(correlations), EFFECTS)), np.array(correlations)[:, None]
    effects = (shared * own[0] + np.sqrt(1 - shared**2) * own) / np.sqrt(calls.std(axis=0))
    values = effects.astype(np.float32) @ (calls - calls.mean(axis=0)).T
    return values / values.std(axis=1, keepdims=True) * np.sqrt(0.5)


def accuracy(model: object, X: object, genetic: np.ndarray) -> float:
    return np.corrcoef(model.genetic_score(X), genetic)[0, 1] ** 2


def with_traits(folder: Path, seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    genetic = genetic_values([folder / "gapless.bed", folder / "test.bed"], rng, [1, *[GENETIC_CORRELATION] * 2, 0])
    shared, *own = rng.standard_normal((5, TRAIN))
    noise = np.sqrt(NOISE_CORRELATION) * shared + np.sqrt(1 - NOISE_CORRELATION) * np.array(own)
    liability, *others = genetic[:, :TRAIN] + np.sqrt(0.5) * noise
    X, test = (dtsright.open_data(folder / name).X for name in ("train.bed", "test.bed"))
    fit = partial(TSRightClassifier(shrinkage="auto").fit, X, liability > np.quantile(liability, 0.9))
    choices = None, np.transpose(others), others[-1]
    alone, helped, unrelated = (accuracy(fit(related=each), test, genetic[0, TRAIN:]) for each in choices)
    return [alone, helped, helped / alone, unrelated - alone]


def two_ancestries(scratch: str) -> Path:
    """first.bed has 20,000 samples of one ancestry. second.bed and test.bed have 2,000 each of another."""
    folder = Path(scratch) / "ancestries"
    if (folder / "test.bim").exists():
        return folder
    folder.mkdir(parents=True, exist_ok=True)
    with pool() as workers:
        positions, bodies = zip(
            *workers.map(partial(chromosome, 2, sizes=(TRAIN, TEST)), range(1, CHROMOSOMES + 1)), strict=True
        )
    codes = np.hstack(
        [np.frombuffer(b"".join(body[name] for body in bodies), np.uint8).reshape(CHROMOSOMES * VARIANTS, -1)
         for name in ("gapless", "test")]
    )  # fmt: skip
    edges = 0, TRAIN, TRAIN + SECOND_ANCESTRY, TRAIN + TEST
    for name, start, stop in zip(("first", "second", "test"), edges, edges[1:], strict=False):
        (folder / f"{name}.bed").write_bytes(MAGIC + codes[:, start // 4 : stop // 4].tobytes())
        chromosomes = np.repeat(np.arange(CHROMOSOMES) + 1, VARIANTS)
        write_labels(folder / name, range(start, stop), chromosomes, np.concatenate(positions))
    return folder


def with_scores(folder: Path, seed: int) -> list[float]:
    """Effects correlate 0.8 between the ancestries, which stands for causal variants that were not typed."""
    rng, paths = np.random.default_rng(seed), [folder / f"{name}.bed" for name in ("first", "second", "test")]
    theirs, ours = genetic_values(paths, rng, [1, 0.8])
    first, second, test = (dtsright.open_data(path).X for path in paths)
    ours = ours[TRAIN:] / ours[TRAIN:].std() * np.sqrt(0.5)
    y, genetic = ours[:SECOND_ANCESTRY] + np.sqrt(0.5) * rng.standard_normal(SECOND_ANCESTRY), ours[SECOND_ANCESTRY:]
    fit = partial(TSRightRegressor(shrinkage="auto").fit, second, y)
    with tempfile.TemporaryDirectory() as place, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        published, random, leaked = (f"{place}/{name}.tsv" for name in "abc")
        trait = theirs[:TRAIN] + np.sqrt(0.5) * rng.standard_normal(TRAIN)
        TSRightRegressor(shrinkage="auto").fit(first, trait).save_scores(published)
        weights = pd.read_csv(published, sep="\t")
        weights.assign(**{weights.columns[2]: rng.standard_normal(len(weights))}).to_csv(random, sep="\t", index=False)
        alone, score = accuracy(model := fit(), test, genetic), accuracy(dtsright.load_scores(published), test, genetic)
        model.save_scores(leaked)
        both, with_random, with_leaked = (
            accuracy(fit(scores=each), test, genetic) for each in (published, random, leaked)
        )
    warned = [str(each.message).split()[2] for each in caught if "too well" in str(each.message)]
    return [
        alone,
        score,
        both,
        both - max(alone, score),
        with_random - alone,
        with_leaked - alone,
        float(warned == ["c.tsv"]),
    ]


def real_traits(name: str) -> tuple[np.ndarray, pd.DataFrame]:
    if name == "gdsc":
        folder = real_data.folder() / "gdsc"
        data = dtsright.open_data(folder / "methylation.csv", folder / "ic50.csv", columns="all")
    else:
        bed = real_data.folder() / "mouse" / "mouse_hs1940.bed"
        data = dtsright.open_data(bed, bed.with_suffix(".pheno.txt"), columns=["1", "6"], by_position=True)
    return data.X.values, data.Y.to_pandas().reset_index(drop=True).astype(float)


def held_out_gain(name: str, trait: str, seed: int) -> list[float]:
    """The squared correlations on a fifth of the samples, which no trait's fit sees."""
    X, Y = real_traits(name)
    test, train = np.split(np.random.default_rng(seed).permutation(len(X)), [len(X) // 5])
    test, y = test[Y[trait].notna().to_numpy()[test]], Y[trait].iloc[train]
    others = Y.iloc[train].drop(columns=trait)
    others = others[others.corrwith(y)[others[y.notna()].count() >= y.count() / 2].abs().nlargest(HELPERS).index]
    models = (TSRightRegressor(shrinkage="auto").fit(X[train], y, related=each) for each in (None, others))
    return [np.nan_to_num(np.corrcoef(model.predict(X[test]), Y[trait].iloc[test])[0, 1]) ** 2 for model in models]


def on_real_traits(draws: int, drugs: int) -> list[list]:
    chosen = np.random.default_rng(0).choice(real_traits("gdsc")[1].columns, drugs, replace=False)
    tasks = {f"{drugs} drugs, each with its five most correlated": ("gdsc", chosen)}
    tasks |= {"Mouse CD8, with haemoglobin": ("mouse", ["1"]), "Mouse haemoglobin, with CD8": ("mouse", ["6"])}
    rows = []
    with pool() as workers:
        for title, (name, traits) in tasks.items():
            work = [(name, trait, seed) for trait in traits for seed in range(draws)]
            found = np.array(list(workers.map(held_out_gain, *zip(*work, strict=True)))).reshape(-1, draws, 2)
            gains = np.diff(found)[..., 0]
            helped = f"{(gains.mean(axis=1) > 0).sum()} of {len(traits)}"
            rows.append([title, *found.mean(axis=(0, 1)), gains.mean(), gains.mean(axis=0).min(), helped])
            print(rows[-1], flush=True)
    return rows


def over_draws(names: list[str], draw: partial, draws: int) -> list[list]:
    found = np.array([draw(seed) for seed in range(draws)])
    return [[name, own.mean(), own.min()] for name, own in zip(names, found.T, strict=True)]


def main() -> None:
    options = arguments(__doc__, scratch=SCRATCH, draws=5, drugs=12, parts="traits,scores,real")
    warnings.simplefilter("ignore")
    header = ["r² with the genetic value", "Mean", "Worst"]
    if "traits" in options.parts:
        names = ["The disease alone", "With three traits", "Their ratio", "Change with only the unrelated trait"]
        rows = over_draws(names, partial(with_traits, cohort(options.scratch)), options.draws)
        publish("borrowing traits", header, rows, options.record)
    if "scores" in options.parts:
        names = ["The fit alone", "The score alone", "Both", "Gain over the better of the two"]
        names += [
            "Change with random weights",
            "Change with a score from the same samples",
            "Only that one was warned of",
        ]
        rows = over_draws(names, partial(with_scores, two_ancestries(options.scratch)), options.draws)
        publish("borrowing scores", header, rows, options.record)
    if "real" in options.parts and "DTSRIGHT_DATA" in os.environ:
        header = ["Held-out r²", "Alone", "With the others", "Gain", "In the worst draw", "Traits that gain"]
        publish("borrowing real", header, on_real_traits(options.draws, options.drugs), options.record)


if __name__ == "__main__":
    main()
