"""An argument has one name in all models, and its released name still works."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import pystem

RNG = np.random.default_rng(0)
COORDS, ENDOG = RNG.uniform(0, 100, (4, 2)), RNG.normal(size=(30, 4))


@pytest.fixture(scope="module")
def results():
    return pystem.DSTM(pd.DataFrame(ENDOG, columns=list("ABCD")), coords=COORDS).fit(
        method="moments"
    )


def test_diagnostics_take_sites(results):
    def drawn(**which):
        figure = results.plot_diagnostics(**which)
        pyplot.close(figure)
        return np.concatenate([line.get_ydata() for ax in figure.axes for line in ax.lines])

    np.testing.assert_array_equal(drawn(sites="B"), drawn(variable="B"))
    assert not np.array_equal(drawn(sites="B"), drawn(sites="C"), equal_nan=True)
    with pytest.raises(TypeError, match="another name for sites"):
        drawn(sites="B", variable="C")


def test_the_field_takes_regions(results):
    west = {"west": ["A", "B"]}
    table = results.field(3, regions=west)
    assert table["mean"].item() == pytest.approx(results.field(3)["mean"][:2].mean())
    pd.testing.assert_frame_equal(table, results.field(3, average=west))


def test_the_online_filter_takes_endog_and_exog():
    def update(**data):
        online = pystem.OnlineFilter(COORDS, nugget_var=0.1, n_samples=20, rng=1)
        return online.update(**data).params

    exog = np.column_stack([np.ones(4), ENDOG[1]])
    pd.testing.assert_series_equal(
        update(endog=ENDOG[0], exog=exog), update(y_t=ENDOG[0], exog_t=exog)
    )
    with pytest.raises(TypeError, match="needs endog"):
        update(exog=exog)
