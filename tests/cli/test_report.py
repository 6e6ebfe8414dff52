"""The report and the model file say what was studied, and give nothing private away."""

import json
import os
import re
import shutil
import subprocess
import warnings
from dataclasses import replace
from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from genotypes import populations, small_cohort, table
from helpers import command, needs
from statsmodels.duration.survfunc import SurvfuncRight

import dtsright
from dtsright import plots

plt.switch_backend("agg")
MEASURE = """<script>onload = () => document.title = JSON.stringify({
  overflow: document.documentElement.scrollWidth - document.documentElement.clientWidth,
  images: [...document.images].map(image => image.naturalWidth),
  headings: [...document.querySelectorAll("h2")].map(heading => heading.innerText),
  rows: [...document.querySelectorAll("tr")].filter(row => row.checkVisibility()).length})</script>"""


def test_the_study_is_recorded_without_folders_or_ids(tmp_path):
    (folder := tmp_path / "secret project").mkdir()
    cohort, _ = populations(600, 400, fst=0.1)
    site = np.where(np.arange(600) == 0, "s0", np.resize(["a", "b"], 600))  # an id, typed into the wrong column
    table(folder / "t.tsv", **cohort.samples, ldl=np.where(np.arange(600) < 590, cohort.y, np.nan), site=site)
    (folder / "gone.txt").write_text("s5\ns6\n")
    inputs = [cohort.write(folder / "c.bed"), "--response", folder / "t.tsv", "--column", "ldl", "--covariates", "site"]
    outputs = ["--out", folder / "m.json", "--report", folder / "r.html", "--checkpoint", folder / "progress"]
    printed = command("fit", *inputs, "--remove", folder / "gone.txt", "--min-maf", 0.3, "--no-shuffle", *outputs)

    study, page = json.loads((folder / "m.json").read_text())["study"], (folder / "r.html").read_text()
    assert (study["trait"], study["data"], study["covariates"]) == ("ldl", ["c.bed", "t.tsv"], ["site"])
    assert [step.split()[1] for step in study["steps"]] == ["600", "list", "filters", "leaves"]
    assert len(study["warnings"]) == printed.count("Warning:") == 2
    assert study["command"] == (
        "dtsright fit c.bed --out m.json --response t.tsv --column ldl --covariates site --remove gone.txt "
        "--min-maf 0.3 --no-shuffle --report r.html"
    )
    text = re.sub('src="[^"]*"', "", page)
    assert not re.search(r"secret|\bs\d+\b", text.partition("Findings")[0] + json.dumps(study))
    places = [
        text.index(words) for words in ("<h1>ldl", "population structure", "--min-maf", "Selected", "Diagnostics")
    ]
    assert places == sorted(places)
    dtsright.load(folder / "m.json").save(folder / "again.json")
    assert json.loads((folder / "again.json").read_text())["study"] == study


def test_a_model_fitted_in_python_has_a_study_too(tmp_path):
    (folder := tmp_path / "secret project").mkdir()
    cohort = small_cohort()
    table(folder / "t.tsv", **cohort.samples, ldl=cohort.y, age=np.arange(401) % 50)
    data = dtsright.open_data(cohort.write(folder / "c.bed"), folder / "t.tsv", "ldl", "age", min_maf=0.2)
    model = dtsright.TSRightRegressor(2, memory_budget="1GB").fit(data.X, data.y, covariates=data.covariates)
    model.save(tmp_path / "m.json")
    study = json.loads((tmp_path / "m.json").read_text())["study"]
    assert (study["trait"], study["data"], study["covariates"]) == ("ldl", ["c.bed", "t.tsv"], ["age"])
    assert [step.split()[1] for step in study["steps"]] == ["401", "filters", "leaves"]
    assert study["command"] == "TSRightRegressor(sparsity=2)"
    assert "secret" not in json.dumps(study)


def test_the_numbered_passes_are_those_of_the_fit(here):
    cohort = small_cohort(600, 600)
    cohort.calls[:, 1::2] = cohort.calls[:, ::2]  # so that the components read only half
    table("t.tsv", **cohort.samples, y=cohort.y)
    flags = ["--min-maf", "0.3", "--pcs", "2", "--holdout", "0.2", "--stability", "f.tsv", "--credible-sets", "s.tsv"]
    printed = command("fit", cohort.write("c.bed"), "--response", "t.tsv", *flags)
    assert int(re.findall(r"Pass (\d+)", printed)[-1]) == round(
        sum(map(float, re.findall(r"([\d.]+) (?:more )?passes", printed)))
    )


def test_many_responses_share_each_warning():
    X, noise = np.split(np.random.default_rng(0).standard_normal((300, 33)), [30], axis=1)
    Y = pd.DataFrame(X[:, :3] + noise, columns=["a", "b", "c"]).assign(d=1.0, e=1.0)
    Y.loc[:11, "a"], Y.loc[50:70, "c"] = -999, -999
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dtsright.fit_many(dtsright.TSRightRegressor(), X, Y)
    assert [str(warning.message)[:30] for warning in caught] == [
        "For the responses 'a', 'c' (th",
        "The responses 'd', 'e' are lef",
    ]


def test_the_genome_and_a_locus(tmp_path):
    cohort = small_cohort(500, 240)
    chromosome = np.arange(240) // 10 + 1
    position = np.where(np.arange(240) == 50, 0, (np.arange(240) % 10 + 1) * 10**7 // chromosome)
    calls = cohort.calls.copy()
    calls[20:, 4] = calls[20:, 3]
    cohort = replace(
        cohort, calls=calls, variants=cohort.variants.assign(chromosome=chromosome.astype(str), position=position)
    )
    data = dtsright.open_data(cohort.write(tmp_path / "c.bed"))
    model = dtsright.TSRightRegressor().fit(data.X, cohort.y)
    sets = dtsright.credible_sets(model, data.X, cohort.y)

    ax = plots.genome(model, data, sets=sets)
    ax.figure.canvas.draw()
    labels = ax.get_xticklabels()
    assert labels[-1].get_text() == "no position"
    assert 8 < len(labels) < 25
    assert all(left.get_window_extent().x1 < right.get_window_extent().x0 for left, right in pairwise(labels))
    assert ax.figure.axes[-1].get_window_extent().x0 >= ax.get_window_extent().x1  # the colour bar

    ax = plots.locus(model, data, "v3", sets=sets)
    filled = np.where(np.isnan(calls), np.nanmean(calls, axis=0), calls)[:, :10]
    np.testing.assert_allclose(ax.lines[0].get_xydata(), np.c_[position[:10] / 1e6, np.corrcoef(filled.T)[3] ** 2])
    assert len(ax.collections[0].get_offsets()) == (sets.selected == "v3").sum()
    with pytest.raises(ValueError, match="with a position"):
        plots.locus(model, data, "v50")
    plt.close("all")


def test_the_report_counts_cases_and_events(here):
    cohort, rng = small_cohort(), np.random.default_rng(0)
    time = np.ceil(10 * rng.exponential(np.exp(-cohort.y)))
    table("t.tsv", **cohort.samples, ill=1 + (np.arange(401) < 90), time=time.clip(max=9), death=1 * (time < 9))
    start = ["fit", cohort.write("c.bed"), "--response", "t.tsv", "--report", "r.html", "--force", "--column"]
    command(*start, "ill")
    assert "90 cases and 311 controls" in (here / "r.html").read_text()
    command(*start, "time", "--event", "death")
    assert re.search(
        f"<h1>Time to death: .* {(time < 9).sum()} of the samples have an event", (here / "r.html").read_text(), re.S
    )


def test_survival_curves_have_bands_and_numbers_at_risk():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((900, 5))
    time = np.ceil(10 * rng.exponential(np.exp(-X[:, 0])))
    y = pd.DataFrame({"time": time.clip(max=12), "event": time < 12})
    model = dtsright.TSRightCox().fit(X[:600], y[:600])
    ax, low = plots.accuracy(model, X[600:], y[600:]), y[600:].iloc[np.argsort(model.predict(X[600:]))[:100]]
    ticks, curve = ax.get_xticks(), SurvfuncRight(low.time, low.event)
    assert [int(text.get_text()) for text in ax.texts[: len(ticks)]] == [(low.time > tick).sum() for tick in ticks]
    share, error = curve.surv_prob[-1], curve.surv_prob_se[-1]
    lowest = ax.collections[0].get_paths()[0].vertices[:, 1].min()
    assert lowest == pytest.approx(share ** np.exp(1.96 * error / share / -np.log(share)))
    plt.close("all")


@pytest.mark.system
@needs("chromium")
def test_in_a_browser(here):
    rng, cohort = np.random.default_rng(0), small_cohort(1500, 200, gaps=0)
    table("t.tsv", **cohort.samples, y=cohort.calls[:, ::2].sum(axis=1) + rng.standard_normal(1500))
    outputs = ["--holdout", "0.2", "--credible-sets", "s.tsv", "--report", "r.html"]
    command("fit", cohort.write("c.bed"), "--response", "t.tsv", *outputs)
    (here / "measured.html").write_text((here / "r.html").read_text() + MEASURE)
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={here}/profile"]
    flags += ["--disable-sync"] + ["--no-sandbox"] * (os.geteuid() == 0)  # it will not start as root otherwise
    browser = [
        shutil.which("chromium"),
        *flags,
        "--window-size=600,900",
        "--dump-dom",
        (here / "measured.html").as_uri(),
    ]
    page = subprocess.run(browser, capture_output=True, text=True, check=True, timeout=120).stdout
    found = json.loads(re.search("<title>(.*?)</title>", page)[1])
    assert found["headings"] == ["The study", "Findings", "Diagnostics"]
    assert found["overflow"] == 0
    assert len(found["images"]) == 7
    assert all(found["images"])
    assert found["rows"] < 70 < 200 < page.count("<tr")  # a hundred loci and their sets, most of them folded away
