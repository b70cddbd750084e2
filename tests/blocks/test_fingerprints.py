import numpy as np
import pytest

from xsupcp.blocks import fingerprints as checks
from xsupcp.blocks.fingerprints import check_unchanged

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


def normalized(values):
    """Each step rounds in a way that depends on the order in memory."""
    anomalies = values - values.mean(axis=0)
    return anomalies / np.sqrt((anomalies**2).sum(axis=(1, 2), keepdims=True))


@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e25])
@pytest.mark.parametrize("has_gaps", [False, True])
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_other_rounding_is_told_from_a_change(dtype, has_gaps, scale, monkeypatch):
    monkeypatch.setattr(checks, "SLAB_BYTES", 50_000)
    kelvin = (290 + VALUES).astype(dtype)
    values, again = (normalized(each) * scale for each in (kelvin, np.asfortranarray(kelvin)))
    if has_gaps:
        values[:, 5, ::3] = again[:, 5, ::3] = np.nan
    rounding = np.finfo(dtype).eps
    known = check_unchanged(values, None, 0, rounding)
    for same in (again, np.nextafter(values, np.inf)):
        assert check_unchanged(same, known, 0, rounding) == known
    small = {"f8": 1e-6, "f4": 0.01}[dtype]
    changes = [edited(values, (17, 3, 5), lambda x: x + small * scale), values * (1 + small)]
    changes += [edited(values, np.s_[4:6], np.flipud), edited(values, 3, np.negative)]
    changes += [edited(values, (0, 0, 0), lambda x: np.nan), values.swapaxes(1, 2)]
    for changed in changes:
        with pytest.raises(ValueError, match="changed between two reads"):
            check_unchanged(changed, known, 0, rounding)
