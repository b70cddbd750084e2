import numpy as np
import pytest
import tensorly
import tlviz

import xsupcp
from tests.reference import example


@pytest.mark.parametrize("rank", [2, 3])
def test_agreement_with_tlviz(rank):
    da, design = example(rank=3, noise=1)
    a, b = da[:20].supcp.parafac(rank, "sample"), da[20:].supcp.fit(design[20:], "sample", 3)
    score, order = tlviz.factor_tools.factor_match_score(
        a.to_tensorly(), b.to_tensorly(), False, 0, True, allow_smaller_rank=True
    )
    found = xsupcp.congruence(a, b)
    assert float(found.prod("mode").mean()) == pytest.approx(score)
    assert list(found.other_component - 1) == list(order[:rank])
    np.testing.assert_allclose(np.sort(xsupcp.congruence(b, a)), np.sort(found))
    np.testing.assert_allclose(tensorly.cp_to_tensor(a.to_tensorly()), a.reconstruct())


def test_loadings_are_matched_by_label():
    da, design = example(noise=0.01)
    other = da.where(da.m1 > 0).isel(m0=[5, 1, 3, 2]).transpose("m1", ...)
    a, b = (each.supcp.fit(design, "sample", 2) for each in (da, other))
    assert xsupcp.congruence(a, b).min() > 0.9999
    assert xsupcp.congruence(a, da.supcp.fit(design, "sample", 0)).shape == (2, 0)
    with pytest.raises(ValueError, match="no common label"):
        xsupcp.congruence(a, da.assign_coords(m0=da.m0 + 1).supcp.parafac(1, "sample"))
    with pytest.raises(ValueError, match="modes"):
        xsupcp.congruence(a, da.rename(m0="x").supcp.parafac(1, "sample"))
    with pytest.raises(TypeError, match="b must"):
        xsupcp.congruence(a, da)
