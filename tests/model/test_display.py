import json
import re

import numpy as np
import pytest
import xarray as xr

from tests.fixtures.models import make_model, selection, spectra


def test_text_gives_the_sizes_and_the_outcome():
    text = repr(make_model(rank_selection=selection()))
    for part in ("rank 2", "individual (6)", "emission (4), band (3)", "site[y]", "-123.50"):
        assert part in text
    assert "3 of 4 starts" in text


def test_an_empty_model_has_no_table():
    text = repr(make_model(covariates=None, rank=0))
    assert "covariates:     none" in text
    assert "component" not in text


def test_a_large_model_is_abridged():
    da = spectra().isel(individual=[0] * 40).drop_vars("individual")
    text = repr(make_model(da, np.random.default_rng(0).normal(size=(40, 20)), rank=30))
    assert "12 more" in text
    assert len(text.splitlines()) < 25


def test_html_escapes_every_label():
    da = spectra().rename("<i>").rename(band="<b>", age="<script>")
    html = make_model(da, ["<script>"])._repr_html_()
    for tag in ("i", "b", "script"):
        assert f"<{tag}>" not in html
        assert f"&lt;{tag}&gt;" in html


@pytest.mark.parametrize(
    ("covariates", "center", "expected"),
    [
        (["age", "site"], True, {"site": "a"}),
        ("~ C(site, contr.treatment('b')) * age", True, {"site": "b"}),
        ("~ site + I(age > 45)", False, {"site": "a", "I(age > 45)": False}),
        ("~ C(site, contr.sum)", True, {}),
        ("~ site:age", True, {}),
        ("site", False, {}),
    ],
)
def test_reference_levels_are_named(da, covariates, center, expected):
    model = da.supcp.fit(covariates, rank=0, center=center)
    assert json.loads(model.summary().attrs.get("reference_levels", "{}")) == expected
    line = ", ".join(f"{name} = {level}" for name, level in expected.items())
    assert re.findall("reference: +(.*)", repr(model)) == [line] * bool(expected)


def test_a_reference_level_is_escaped_and_can_be_saved(da, tmp_path):
    model = da.assign_coords(site=("individual", ["<é>", "b"] * 4)).supcp.fit("site", rank=0)
    assert "site = &lt;é&gt;" in model._repr_html_()
    xr.Dataset(attrs=model.summary().attrs).to_netcdf(tmp_path / "summary.nc")
    assert xr.load_dataset(tmp_path / "summary.nc").reference_levels == '{"site": "<é>"}'
