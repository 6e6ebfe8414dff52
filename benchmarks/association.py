"""Association tests: power, calibration, effect sizes and speed, beside BOLT-LMM, plink2, GEMMA and lifelines."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from bed_reader import open_bed

import dtsright
from benchmarks import association_traits as traits
from benchmarks import measure, real_data
from benchmarks.biobank import scan
from benchmarks.cohort import TRAIN, cohort
from benchmarks.large_cohort import large_cohort, study
from benchmarks.peers import association as peers
from benchmarks.report import SCRATCH, arguments, publish
from benchmarks.settings import normal_ranks

POWER_DRAWS, RARE_VARIANTS, AT_ONCE = 5, 100_000, 10


def chi_squared(tests: pd.DataFrame) -> np.ndarray:
    return np.square(tests["beta"] / tests["std_error"]).to_numpy()


def mixed_tests(bed: Path, drawn: list[traits.Drawn]) -> list[pd.DataFrame]:
    tests = dtsright.associate(dtsright.open_data(bed).X, {number: each.y for number, each in enumerate(drawn)})
    return [own for _, own in tests.groupby("response")]


def span(values: list[float]) -> str:
    return f"{np.mean(values):.3f}" + f" ({min(values):.3f} to {max(values):.3f})" * (len(values) > 1)


def gain(chi2: np.ndarray, plain: np.ndarray, drawn: traits.Drawn) -> float:
    return (np.nanmean(chi2[drawn.causal]) - 1) / (np.nanmean(plain[drawn.causal]) - 1)


def slope(bed: Path, tests: pd.DataFrame, drawn: traits.Drawn) -> float:
    """Of β on the causal variants' true marginal effects, which are those on their own chromosome's genetic value."""
    with open_bed(bed) as file:
        calls, chromosomes = file.read(np.s_[:, drawn.causal], dtype="float32"), file.chromosome[drawn.causal]
    calls = np.nan_to_num(calls - np.nanmean(calls, axis=0))
    products = (calls.T @ calls) * (chromosomes[:, None] == chromosomes)
    truth, weight = products @ drawn.effects / products.diagonal(), products.diagonal()
    return float(weight @ (tests["beta"].to_numpy()[drawn.causal] * truth) / (weight @ truth**2))


def power(scratch: str, draws: int, bolt_draws: int) -> list[list]:
    bed, rows = cohort(scratch) / "train.bed", []
    for kind in traits.KINDS:
        drawn = [traits.drawn(bed, kind, seed) for seed in range(draws)]
        tests, ours, theirs, slopes = mixed_tests(bed, drawn), [], [], []
        for seed, (each, own) in enumerate(zip(drawn[:POWER_DRAWS], tests, strict=False)):
            y = each.y if "cases" in kind else normal_ranks(each.y)
            plain = np.full(len(each.null), np.nan)
            plain[each.causal] = peers.plink2(bed, y, each.causal)["z"] ** 2
            ours.append(gain(chi_squared(own), plain, each))
            slopes.append(slope(bed, own, each))
            if seed < bolt_draws and "noise" in kind:
                theirs.append(gain(peers.bolt(bed, y), plain, each))
        null = [np.nanmean(chi_squared(own)[each.null]) for each, own in zip(drawn, tests, strict=True)]
        over = [span(theirs), span(list(np.divide(ours[: len(theirs)], theirs)))] if theirs else [None, None]
        print(row := [kind.capitalize().replace("T(", "t("), span(ours), *over, span(null), span(slopes)], flush=True)
        rows.append(row)
    return rows


def structure(scratch: str, draws: int) -> list[list]:
    """No principal components are given. A population adds 0.5 standard deviations of the noise, and a home 0.6."""
    rows = []
    for size, kinds in ((2, ("normal noise", "t(2.2) noise", "12% cases")), (4, ("normal noise",))):
        bed, origin, family = traits.siblings(scratch, size)
        for kind in kinds:
            rngs = map(np.random.default_rng, range(draws))
            shared = [0.5 * rng.standard_normal(4)[origin] + 0.6 * rng.standard_normal(TRAIN)[family] for rng in rngs]
            drawn = [traits.drawn(bed, kind, seed, each) for seed, each in enumerate(shared)]
            null = [np.nanmean(chi_squared(own)[drawn[0].null]) for own in mixed_tests(bed, drawn)]
            print(row := [f"Four populations, {size} siblings in each home, {kind}", span(null)], flush=True)
            rows.append(row)
    bed = cohort(scratch, dense=True) / "train.bed"
    drawn = [traits.drawn(bed, "normal noise", seed) for seed in range(draws)]
    null = [np.nanmean(chi_squared(own)[drawn[0].null]) for own in mixed_tests(bed, drawn)]
    return [*rows, ["The dense cohort, normal noise", span(null)]]


def mice() -> list[list]:
    bed, rows = real_data.folder() / "mouse" / "mouse_hs1940.bed", []
    table = pd.read_csv(bed.with_suffix(".pheno.txt"), sep=r"\s+", header=None)
    for name, column in (("CD8", 0), ("haemoglobin", 5)):
        tests = dtsright.associate(dtsright.open_data(bed).X, y := table[column].to_numpy())
        theirs = peers.gemma(bed, y)
        ours = pd.Series(chi_squared(tests), tests["feature"])[theirs.index]
        rows.append([f"Mice, {name}: all variants, over GEMMA's", f"{ours.mean() / theirs.mean():.3f}"])
    return rows


def tails(scratch: str, millions: int) -> list[list]:
    X, rng = dtsright.open_data(traits.rare_variants(scratch, TRAIN, RARE_VARIANTS)).X, np.random.default_rng(0)
    known, rows = {"age": rng.standard_normal(TRAIN), "sex": rng.integers(2, size=TRAIN)}, []
    for kind in traits.NULL_KINDS:
        counts, loss = np.zeros(3), "poisson" if "counts" in kind else "auto"
        while counts[0] < 1e6 * millions:
            Y = {number: traits.without_effects(kind, *known.values(), rng) for number in range(AT_ONCE)}
            p = dtsright.associate(X, Y, known, loss=loss, mixed=False)["p_value"]
            counts += p.count(), (p < 1e-3).sum(), (p < 1e-5).sum()
        print(row := [kind, counts[0], 1e3 * counts[1] / counts[0], 1e5 * counts[2] / counts[0]], flush=True)
        rows.append(row)
    return rows


def agreement(scratch: str) -> list[list]:
    from lifelines import CoxPHFitter

    bed, rng, rows = cohort(scratch) / "train.bed", np.random.default_rng(0), []
    X, drawn = dtsright.open_data(bed).X, traits.drawn(bed, "normal noise", 0)
    time = rng.exponential(np.exp(-0.5 * drawn.genetic))
    times, columns = {"time": np.minimum(time, 0.5), "event": time < 0.5}, drawn.causal[::25]
    with open_bed(bed) as file:
        calls = file.read(np.s_[:, columns]).T
    fits = (CoxPHFitter().fit(pd.DataFrame(times | {"x": x}).dropna(), "time", "event").summary for x in calls)
    cox, cases = pd.concat(fits).rename(columns={"coef": "beta"}), traits.drawn(bed, "12% cases", 0).y
    for name, y, theirs, own in (
        ("A number, beside plink2", drawn.y, peers.plink2(bed, drawn.y, drawn.causal), drawn.causal),
        ("12% cases, beside plink2", cases, peers.plink2(bed, cases, drawn.causal), drawn.causal),
        ("Times, beside lifelines", times, cox, columns),
    ):
        ours = dtsright.associate(X, y, mixed=False).iloc[own]
        pairs = (ours["beta"], theirs["beta"]), (ours["beta"] / ours["std_error"], theirs["z"])
        figures = ((np.polyfit(b, a, 1)[0], np.corrcoef(a, b)[0, 1]) for a, b in pairs)
        rows.append([name, *(f"{each:.4f}" for pair in figures for each in pair)])
    return rows


def carriers() -> list[list]:
    """A third of a variant's 200 carriers are moved by 5 standard deviations."""
    rng, logs = np.random.default_rng(0), []
    for _ in range(POWER_DRAWS):
        x, y = np.arange(TRAIN) < 200, rng.standard_normal(TRAIN) + 5 * (np.arange(TRAIN) < 67)
        logs.append(dtsright.associate(x[:, None].astype(float), y)["neg_log10_p"].item())
    return [["A third of 200 carriers, by 5 standard deviations", span(logs)]]


def speed(scratch: str, repeats: int) -> list[list]:
    unit, rows = scan(folder := large_cohort(scratch), repeats), []
    measure.cache(folder / "train.bed")
    with tempfile.TemporaryDirectory() as place:
        for name, effects, noise, flags in (
            ("`associate --no-mixed`, 15 effects", 15, "normal", ["associate", "--no-mixed"]),
            ("The same with 3,000 effects", 3000, "normal", ["associate", "--no-mixed"]),
            ("The same with t(1.5) noise", 3000, "t", ["associate", "--no-mixed"]),
            ("The same with 10% cases", 3000, "0.1", ["associate", "--no-mixed"]),
            ("`associate`, 3,000 effects", 3000, "normal", ["associate"]),
            ("`fit --shrinkage auto`, 3,000 effects", 3000, "normal", ["fit", "--shrinkage", "auto"]),
        ):
            drawn = study(folder, effects, noise)
            files = [drawn.source, "--response", drawn.traits, "--covariate-file", drawn.covariates]
            seconds, peak = measure.command(
                *measure.DTSRIGHT, *flags, *files, "--out", f"{place}/out.gz", "--force", repeats=repeats
            )
            print(row := [name, seconds, seconds / unit, peak], flush=True)
            rows.append(row)
    return [["A scan", unit, 1, None], *rows]


def main() -> None:
    parts = "power,structure,tails,agreement,carriers,speed"
    options = arguments(__doc__, scratch=SCRATCH, parts=parts, draws=10, bolt=1, millions=10, repeats=3)
    warnings.simplefilter("ignore")
    headers = {
        "power": ["Trait", "Power", "BOLT-LMM's", "Ours over that", "Mean χ² without effects", "Slope of β"],
        "structure": ["Cohort", "Mean χ² without effects"],
        "tails": ["Trait", "Tests", "p < 1e-3, per thousand", "p < 1e-5, per 100,000"],
        "agreement": ["Plain test", "β, slope", "β, correlation", "z, slope", "z, correlation"],
        "carriers": ["A variant that moves", "-log10 p"],
        "speed": ["Command", "Seconds", "Scans", "Peak GB"],
    }
    work = {
        "power": lambda: power(options.scratch, options.draws, options.bolt),
        "structure": lambda: structure(options.scratch, POWER_DRAWS) + mice(),
        "tails": lambda: tails(options.scratch, options.millions),
        "agreement": lambda: agreement(options.scratch),
        "carriers": carriers,
        "speed": lambda: speed(options.scratch, options.repeats),
    }
    for name in options.parts.split(","):
        publish(f"association {name}", headers[name], work[name](), options.record)


if __name__ == "__main__":
    main()
