"""What the plots show, from both doors and at both ends of p."""

import math

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pymc_asi as asi
from tests import exact, problems
from tests.harness import fit, marginal_model, quick_fit, sample

PLOTS = [asi.plot_inclusion, asi.plot_models, asi.plot_size, asi.plot_convergence]

# The wide run is far too short to rely on.
pytestmark = pytest.mark.filterwarnings("ignore::pymc_asi.ConvergenceWarning")


@pytest.fixture(scope="module")
def results():
    X, y = problems.correlated(10, n=100)
    frame = pd.DataFrame(X, columns=[f"cost in ${j}" for j in range(10)])
    with marginal_model(frame, y):
        sampled = sample(asi.ASIStep(), 500)
    wide = np.random.default_rng(0).integers(3, size=(100, 100_000), dtype=np.int8)
    return {
        "fit": fit(frame, y),
        "sample": sampled,
        "wide": quick_fit(wide, 3.0 * wide[:, 70_000] + y, g=1),
        "empty": quick_fit(X, y, h=0.0),
    }


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("name", ["fit", "sample", "wide", "empty"])
@pytest.mark.parametrize("plot", PLOTS)
def test_each_plot_draws_on_the_axes_given_or_on_new_ones(plot, name, results):
    figure, ax = plt.subplots()
    assert plot(results[name], ax=ax) is ax
    figure.canvas.draw()
    assert ax.get_xlabel()
    assert plot(results[name]).figure is not figure


def test_bars_are_named_probabilities(results):
    ax, table = asi.plot_inclusion(results["fit"]), asi.summary(results["fit"])
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], table["pip"])
    assert [label.get_text().replace("\\", "") for label in ax.get_yticklabels()] == list(
        table.index
    )


def test_a_manhattan_plot_names_its_peak_and_draws_few_points(results):
    ax = asi.plot_inclusion(results["wide"])
    assert "70000" in [text.get_text() for text in ax.texts]
    assert sum(len(points.get_offsets()) for points in ax.collections) < 1000


def test_models_are_coloured_by_sign():
    X, noise = np.random.default_rng(0).standard_normal((2, 100, 10))
    ax = asi.plot_models(fit(X, X[:, 1] - X[:, 9] + noise[:, 0]), n=1)
    names = [label.get_text()[-1] for label in ax.get_yticklabels()]
    rows = {
        bars.get_label(): [names[round(bar.get_center()[1])] for bar in bars]
        for bars in ax.containers
    }
    assert rows == {"positive": ["1"], "negative": ["9"]}


def test_the_likely_stand_out_from_the_unlikely_beside_a_line_at_a_half():
    X, y = problems.correlated(6, n=60, rho=0.0)
    idata = fit(X, y, g=1, h=[0.01, 0.5, 0.01, 0.95, 0.01, 0.5])
    ax, pip = asi.plot_inclusion(idata), asi.summary(idata)["pip"]
    assert 0.5 < pip[3] < 0.95 and pip[0] < 0.1
    assert sum(ax.patches[3].get_facecolor()) < sum(ax.patches[0].get_facecolor()) - 1
    assert [0.5, 0.5] in [list(line.get_xdata()) for line in ax.lines]


def test_a_coefficient_has_a_mass_at_0_and_a_density(results):
    table = asi.summary(results["fit"]).sort_values("pip", ascending=False)
    panels = asi.plot_coefficients(results["fit"])
    for ax, (name, row) in zip(panels, table.iterrows(), strict=True):
        (values, heights), [[_, bar]] = ax.lines[0].get_data(), ax.collections[0].get_segments()
        assert ax.get_title().replace("\\", "") == name
        np.testing.assert_allclose([*bar, heights.max()], [0, 1 - row["pip"], row["pip"]])
        width = row["upper_if_in"] - row["lower_if_in"]
        assert abs(np.average(values, weights=heights) - row["mean_if_in"]) < 0.02 * width
    assert len(asi.plot_coefficients(results["fit"], "cost in $3")) == 1
    assert asi.plot_coefficients(results["wide"])[0].get_title() == "70000"
    assert not any(ax.lines for ax in asi.plot_coefficients(results["empty"]))
    with pytest.raises(ValueError, match="no coefficients yet"):
        asi.plot_coefficients(results["sample"])


def test_the_prior_of_the_size_is_drawn(results):
    [line] = asi.plot_size(results["fit"]).lines
    sizes, prior = line.get_xdata().astype(int), exact.UpToAHalf(1, 1)
    expected = [math.comb(10, size) * np.exp(prior.log_chance(size, 10)) for size in sizes]
    assert len(sizes) > 8
    np.testing.assert_allclose(line.get_ydata(), expected)
