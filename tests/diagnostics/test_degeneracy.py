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
