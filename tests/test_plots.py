import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

from benchmarks.hidden_designs import hidden_factors
from torch_mixed_mssl import MixedMSSL, plots
from torch_mixed_mssl.random_effects import Factors

mpl.use("agg")
HOSTILE = r"_cost $\frac$ <b>"
FIT_PLOTS = [plots.plot_path, plots.plot_criterion, plots.plot_effects, plots.plot_network]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def fit_and_draws(signal):
    rng = np.random.default_rng(0)
    X, noise = (
        pd.DataFrame(rng.standard_normal((150, 2)), columns=[HOSTILE, "x"]),
        rng.standard_normal((3, 150)),
    )
    Y = pd.DataFrame(
        {
            HOSTILE: noise[0] + signal * X[HOSTILE],
            "ally": noise[1] + signal * noise[0],
            "rival": noise[2] - signal * noise[0],
        }
    )
    fit = MixedMSSL(random_state=0).fit(X, Y)
    return fit, fit.bootstrap(X, Y, num_draws=10)


@pytest.fixture(scope="module")
def full():
    return fit_and_draws(1)


def rendered_text(ax):
    ax.figure.canvas.draw()
    return " ".join(text.get_text() for text in ax.figure.findobj(Text))


@pytest.mark.parametrize("plot", [*FIT_PLOTS, plots.plot_intervals])
def test_names_stay_text_on_the_given_axes(plot, full):
    ax = pyplot.subplots()[1]
    assert plot(full[plot is plots.plot_intervals], ax=ax) is ax
    assert HOSTILE in rendered_text(ax)


def test_the_network_shows_the_sign_of_each_partial_correlation(full):
    assert np.sign(full[0].edges_table().partial_correlation).tolist() == [1, -1]
    assert [line.get_linestyle() for line in plots.plot_network(full[0]).lines] == ["-", "--"]


def test_the_heat_map_and_convergence_show_the_fit(full):
    fit = full[0]
    cells = plots.plot_effects(fit).images[0].get_array()
    np.testing.assert_allclose(cells.compressed(), fit.effects_table().standardized)
    assert len(plots.plot_convergence(fit).lines[0].get_ydata()) == fit.n_iter_


def test_an_empty_model_says_so():
    fit, draws = fit_and_draws(0)
    assert "no effects selected" in rendered_text(plots.plot_effects(fit))
    assert "no effects selected" in rendered_text(plots.plot_intervals(draws))
    assert "no edges selected" in rendered_text(plots.plot_network(fit))
    assert "lambda0" in rendered_text(plots.plot_path(fit, "ally"))


def with_factors(rank):
    truth = hidden_factors(0, rank, n=200, q=12, pairs=0)
    Y = pd.DataFrame(truth.Y).add_prefix(HOSTILE)
    return MixedMSSL(random_effects=[Factors()], random_state=0).fit(truth.X, Y)


def test_the_ordination_draws_each_row_at_its_scores_in_the_colour_of_its_label():
    model = with_factors(2)
    scores = model.factor_scores_.to_numpy()
    side = pd.Series(np.where(scores[:, 0] > 0, HOSTILE, "left"), name="side")
    ax = plots.plot_ordination(model, color=side[::-1])  # matched by its index
    for dots, key in zip(ax.collections, ax.get_legend().texts, strict=True):
        np.testing.assert_array_equal(
            dots.get_offsets(), scores["side = " + side == key.get_text()]
        )
    assert HOSTILE in rendered_text(plots.plot_ordination(model))
    dots = plots.plot_ordination(model, color=np.arange(200.0), factors=(1, 0)).collections[0]
    np.testing.assert_array_equal(dots.get_offsets(), scores[:, ::-1])
    np.testing.assert_array_equal(dots.get_array(), np.arange(200))
    with pytest.raises(ValueError, match="color has 3 values, but the fit had 200 rows"):
        plots.plot_ordination(model, color=[1, 2, 3])
    with pytest.raises(ValueError, match="two positions below 2"):
        plots.plot_ordination(model, factors=(0, 2))


def test_the_ordination_of_fewer_than_two_factors():
    assert plots.plot_ordination(with_factors(1)).get_ylabel() == "row"
    assert "no factor was found" in rendered_text(plots.plot_ordination(with_factors(0)))
