import io

import numpy as np

from jaxda import diagnostics
from jaxda.plots.diagnostics import plot_diagnostics, plot_rank_histogram
from tests.diagnostics.runs import run


def test_the_overview_draws_every_diagnostic():
    bad = run(q=1e-4)
    figure = plot_diagnostics(bad.result, bad.problem, bad.truth)
    figure.savefig(io.BytesIO(), dpi=20)
    assert len(figure.axes) == 7
    assert figure.axes[1].get_title("left") == "Divergence test: diverged"
    error = np.array(diagnostics.rmse(bad.result, bad.truth))
    np.testing.assert_allclose(figure.axes[4].lines[0].get_ydata()[-1], error[-40:].mean())


def test_one_plot_makes_its_own_figure():
    good = run()
    (axes,) = plot_rank_histogram(good.result, good.truth, bins=10).axes
    np.testing.assert_allclose(axes.patches[0].get_data().values, 0.1, atol=0.02)
