import numpy as np
import pytest

from xsupcp.blocks import checks
from xsupcp.blocks.checks import check_unchanged

VALUES = np.random.default_rng(0).normal(size=(40, 32, 32))


def edited(values, where, edit):
    values = values.copy()
    values[where] = edit(values[where])
    return values


@pytest.mark.parametrize("slab", [checks.SLAB_BYTES, 20_000, 5000])
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_any_change_is_found(dtype, slab, monkeypatch):
    monkeypatch.setattr(checks, "SLAB_BYTES", slab)
    values = VALUES.astype(dtype)
    known = check_unchanged(values, None, 10)
    cells = [(0, 0, 0), (17, 3, 5), (39, 31, 31)]
    changes = [edited(values, cell, lambda x: np.nextafter(x, 9)) for cell in cells]
    changes += [edited(values, part, np.negative) for part in (..., 3, np.s_[:2, 0, :2])]
    changes += [edited(values, np.s_[4:6], np.flipud), values.swapaxes(1, 2), 2 * values]
    for changed in changes:
        with pytest.raises(ValueError, match=r"changed between two reads.* 10 to 49"):
            check_unchanged(changed, known, 10)


@pytest.mark.parametrize("dtype", ["f8", ">f4", "i2", "u1", "?", np.longdouble])
def test_the_same_values_in_any_layout_are_no_change(dtype):
    values = abs(9 * VALUES[:, 1:]).astype(dtype)
    layouts = [values, np.asfortranarray(values), values.repeat(2, axis=2)[..., ::2]]
    for first in layouts:
        known = check_unchanged(first, None, 0)
        assert [check_unchanged(each, known, 0) for each in layouts] == [known] * 3
