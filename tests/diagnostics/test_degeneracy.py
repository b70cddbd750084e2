import numpy as np
import pytest
import xarray as xr

import xsupcp


@pytest.mark.parametrize(("offset", "suggested"), [(0, False), (100, True)])
def test_the_warning_suggests_nonnegative_scores_only_for_nonnegative_data(offset, suggested):
    """Three terms that two components can only approach, by cancelling."""
    rng = np.random.default_rng(0)
    (u, du), (a, da), (b, db) = (rng.standard_normal((2, size)) for size in (30, 6, 5))
    terms = [(du, a, b), (u, da, b), (u, a, db)]
    values = sum(np.einsum("n,i,j->nij", *term) for term in terms)
    data = xr.DataArray(
        values + offset + 0.05 * rng.standard_normal(values.shape), dims=["s", "i", "j"]
    )
    with pytest.warns(xsupcp.DegeneracyWarning) as caught:
        data.supcp.fit(None, "s", 2, covariance="full", tol=1e-6)
    assert ("nonnegative='all'" in str(caught[0].message)) == suggested


@pytest.mark.parametrize("beside", [0, 100])
def test_three_components_that_cancel_are_named_though_no_two_do(beside):
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 20)
    centres = [(0.4, 0.4), (0.6, 0.48), (0.5, 0.6)]
    patterns = [np.outer(*(np.exp(-(((grid - c) / 0.45) ** 2)) for c in each)) for each in centres]
    scores = rng.standard_normal((200, 3))
    values = np.tensordot(30 * (scores - 0.97 * scores.mean(axis=1, keepdims=True)), patterns, 1)
    # A strong component beside them hides them from the cancellation of the whole fit.
    values += beside * rng.standard_normal((200, 1, 1)) * np.outer(*[np.cos(40 * grid)] * 2)
    data = xr.DataArray(values + 0.2 * rng.standard_normal(values.shape))
    named = "2, 3 and 4" if beside else "1, 2 and 3"
    with pytest.warns(xsupcp.DegeneracyWarning, match=f"components {named} nearly cancel"):
        model = data.supcp.fit(None, "dim_0", 3 + bool(beside))
    assert (model.cancellation < 3) == bool(beside)
