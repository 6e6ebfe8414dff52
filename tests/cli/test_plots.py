"""The pictures, the HTML view and the report show the fit's own numbers, and names stay text."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import command, heavy_tailed

import dtsright
from dtsright import plots

plt.switch_backend("agg")
X, Y, COEF = heavy_tailed(400, 60)
NAMES = [f"<b>$_{j}" for j in range(60)]
VARIANTS = {
    "features": NAMES,
    "chromosome": ("features", np.repeat(["1", "2", "X"], 20)),
    "position": ("features", 1 + np.arange(60) % 20),
}
DATA = xr.Dataset({"X": (("samples", "features"), X)}, VARIANTS)


@pytest.fixture(autouse=True)
def draw_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()  # where a name read as mathematics would fail
    plt.close("all")


@pytest.fixture(scope="module")
def model():
    return dtsright.TSRightRegressorCV(sparsities=["auto", 4, 16], shrinkages=[0.1, 1]).fit(DATA.X, Y)


def test_convergence_by_phase():
    fit = dtsright.ts_right(X, Y)
    first, second = plots.convergence(fit).lines
    np.testing.assert_array_equal([*first.get_ydata(), *second.get_ydata()], fit.history.change)
    assert len(second.get_xdata()) == 8


def test_coefficients_and_intervals(model):
    axes, table = plots.coefficients(model), model.summary().sort_values("coefficient", ascending=False)
    assert [label.get_text() for label in axes.get_yticklabels()] == table.feature.tolist()
    np.testing.assert_allclose(np.array(axes.collections[0].get_segments())[:, :, 0], table[["lower", "upper"]])


def test_genome(model):
    axes = plots.genome(model, DATA)
    assert [label.get_text() for label in axes.get_xticklabels()] == ["1", "2", "X"]
    np.testing.assert_allclose(axes.lines[0].get_xdata(), model.support_ // 20 * 21 + model.support_ % 20 + 1)


def test_genome_colours_a_variant_by_its_probability(model):
    names = model.summary().feature
    sets = pd.DataFrame({"feature": names, "selected": names, "probability": [1, 0.9, 0.5, 0.4, 0.2], "resolved": True})
    sets.loc[3, "feature"], sets.loc[2, "resolved"] = "another", False
    colours = plots.genome(model, DATA, sets=sets[:0:-1]).collections[-1].get_array()
    np.testing.assert_allclose(colours.filled(np.nan), [np.nan, 0.9, np.nan, np.nan, 0.2])


def test_cv_surface(model):
    lines = {line.get_label(): line.get_ydata() for line in plots.cv_surface(model).lines}
    np.testing.assert_array_equal(lines["shrinkage 1"], model.cv_results_.query("shrinkage == 1").loss)
    assert lines["chosen"] == model.cv_results_.loss.min()


def test_stability():
    frequencies = dtsright.stability_selection(DATA.X, Y, n_subsamples=4)
    assert [bar.get_width() for bar in plots.stability(frequencies).containers[1]][:5] == [1] * 5


def test_tails_tell_heavy_from_light():
    rng = np.random.default_rng(0)
    light = rng.standard_normal((1000, 20))
    for features, noise, verdict in [
        (light, rng.standard_normal(1000), "light"),
        (light, rng.standard_t(2, 1000), "needed"),
    ]:
        assert verdict in plots.tails(features, features[:, 0] + noise).get_title(loc="left")
    assert "needed" in plots.tails(X, Y > 0).get_title(loc="left")


@pytest.mark.parametrize("dosages", [False, True])
def test_rare_alleles_are_no_heavy_tail(dosages):
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, 0.01, (2000, 20)).astype(float)
    y = calls[:, 0] + rng.standard_normal(2000)
    calls[::50, 1] = np.nan
    alleles = {"features": NAMES[:20], "effect_allele": ("features", ["A"] * 20)}
    data = xr.Dataset({"X": (("samples", "features"), 0.98 * calls)}, alleles).X if dosages else calls
    assert "light" in plots.tails(data, y).get_title(loc="left")
    assert "light" in plots.tails(data, y > 0).get_title(loc="left")
    assert "needed" in plots.tails(data, y + rng.standard_t(2, 2000)).get_title(loc="left")


def test_an_empty_model_draws_too():
    empty = dtsright.TSRightRegressor().fit(DATA.X, np.random.default_rng(0).normal(size=400))
    assert plots.coefficients(empty).texts[0].get_text() == "No feature was selected"
    assert not len(plots.genome(empty, DATA).lines[0].get_xdata())


def test_html_view(model):
    view = model._repr_mimebundle_()["text/html"]
    assert "Selected 5 of 60" in view
    assert "&lt;b&gt;$_1<" in view
    assert "TSRightRegressor" in dtsright.TSRightRegressor()._repr_mimebundle_()["text/html"]


def test_the_report_is_one_self_contained_page(tmp_path):
    pd.DataFrame(X, columns=NAMES).assign(y=Y).to_csv(tmp_path / "t.csv", index=False)
    command("fit", tmp_path / "t.csv", "--out", tmp_path / "m.json", "--report", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert re.findall(r'(?:src|href)="(.{14})', page) == ["data:image/png"] * 3
    assert "&lt;b&gt;$_1<" in page
    assert "<b>$" not in page
