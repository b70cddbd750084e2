import numpy as np
import pytest

from tests.core.methods.test_missing_cells import hide
from tests.core.methods.test_nonnegative_scores import amounts
from xsupcp.inputs import prepare
from xsupcp.rank.subsets import fit_subsets, subsets_of
from xsupcp.running.options import Options


@pytest.mark.parametrize("kinds", [(), ("common",), ("scattered",)])
@pytest.mark.parametrize("options", [{}, {"center": False}, {"nonnegative": "all"}])
def test_each_light_fit_is_near_the_full_fit_of_its_samples(options, kinds):
    da, dose, _ = amounts(60)
    da = hide(da, *kinds).assign_coords(dose=("sample", dose[:, 0]), rare=da["sample"] < 10)
    masks = [np.arange(60) % 2 == 0, np.arange(60) >= 25]  # of other sizes and other covariates
    problem = Options.of(options).problem(prepare(da, ["dose", "rare"], "sample"))
    fits, _ = fit_subsets(subsets_of(da.values.reshape(60, -1), problem, masks), 2, 0)
    for fit, mask, covariates in zip(fits, masks, (["dose", "rare"], "dose"), strict=True):
        full = da[mask].supcp.fit(covariates, "sample", 2, **options)
        for ours, theirs in zip(fit.loadings, full.loadings.values(), strict=True):
            assert np.abs(ours.T @ theirs.values).max(axis=0).min() > 0.995
        assert fit.noise_variance == pytest.approx(full.noise_variance, rel=0.15)
