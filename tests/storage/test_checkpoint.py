"""A checkpoint answers only for its own call and data, in whatever chunks."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.fixtures.checkpoints import GRID_CHUNKS, fit, fit_grid, small_data
from tests.reference import assert_same_model, example
from tests.storage.mutations import damaged, edited

FIXTURES = Path(__file__).parents[1] / "fixtures"
DA, DESIGN = example(30, (5, 4), rank=2)
OURS = "^checkpoint '.*' (exists, but|belongs to another fit|has format version)"


def test_other_data_is_refused_even_if_no_read_is_needed(tmp_path):
    options = {"ranks": [2], "cv": 2, "checkpoint": tmp_path / "c.npz"}
    first = DA.supcp.select_rank(DESIGN, "sample", **options)
    with pytest.raises(ValueError, match="other data"):
        (DA + 1).supcp.select_rank(DESIGN, "sample", **options)
    again = DA.supcp.select_rank(DESIGN, "sample", **options)
    xr.testing.assert_identical(again.log_likelihood, first.log_likelihood)


@pytest.mark.parametrize("step", [1, -1])
def test_fit_and_parafac_do_not_resume_each_other(tmp_path, step):
    first, second = [
        lambda: DA.supcp.fit(None, "sample", 2, center=False, checkpoint=tmp_path),
        lambda: DA.supcp.parafac(2, sample_dim="sample", checkpoint=tmp_path),
    ][::step]
    first()
    with pytest.raises(ValueError, match=r"objective was.*least squares"):
        second()


@pytest.mark.filterwarnings("ignore::xsupcp.ConvergenceWarning")
@pytest.mark.parametrize(
    "options",
    [{"method": "em", "n_starts": 1}, {"gaps": True}, {"gaps": True, "nonnegative": "all"}],
)
def test_other_chunks_of_several_sample_dimensions_resume(tmp_path, options):
    """The history shows a state that is misread, even if the fit would recover from it."""
    paths = tmp_path / "same.npz", tmp_path / "other.npz"
    fit_grid(None, max_iter=3, checkpoint=paths[0], **options)
    paths[1].write_bytes(paths[0].read_bytes())
    same, other = (
        fit_grid(chunks, max_iter=4, checkpoint=path, **options)
        for chunks, path in zip((None, GRID_CHUNKS), paths, strict=True)
    )
    np.testing.assert_allclose(other.history, same.history, rtol=1e-7)
    np.testing.assert_allclose(other.coefficients, same.coefficients, atol=1e-5)


def test_folds_resume_in_other_chunks(tmp_path):
    da = xr.DataArray(DA.values.reshape(5, 6, 5, 4), dims=["a", "b", "x", "y"])
    options = {"ranks": [2], "cv": 2, "checkpoint": tmp_path}
    first = da.chunk(b=3).supcp.select_rank(None, ["a", "b"], **options)
    again = da.supcp.select_rank(None, ["a", "b"], **options)
    xr.testing.assert_identical(again.log_likelihood, first.log_likelihood)


def test_format_1_resumes_in_its_own_chunks_and_then_in_any(tmp_path):
    path = tmp_path / "c.npz"
    path.write_bytes((FIXTURES / "checkpoint-v1-grid.npz").read_bytes())
    with pytest.raises(ValueError, match="other chunks"):
        fit_grid(None, gaps=True, checkpoint=path)
    whole = fit_grid(None, gaps=True)
    for chunks in (GRID_CHUNKS, None):
        resumed = fit_grid(chunks, gaps=True, checkpoint=path)
        assert resumed.n_passes < whole.n_passes
        assert resumed.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-4)
        np.testing.assert_allclose(resumed.coefficients, whole.coefficients, rtol=1e-3)


def npy(shape, descr="<f8"):
    header = {"descr": descr, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), header)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "compression", "message"),
    [
        (npy((10**11,)), zipfile.ZIP_STORED, "declares another size"),
        (npy((10**4,)) + bytes(80_000), zipfile.ZIP_DEFLATED, "compressed"),
        (npy((1,), "|O") + bytes(8), zipfile.ZIP_STORED, "dtype object"),
    ],
    ids=["header", "compressed", "objects"],
)
def test_a_small_file_cannot_claim_a_huge_array(tmp_path, content, compression, message):
    with zipfile.ZipFile(path := tmp_path / "c.npz", "w", compression) as archive:
        archive.writestr("summary/history.npy", content)
    with pytest.raises(ValueError, match=f"damaged.*{message}"):
        DA.supcp.fit(DESIGN, "sample", 2, checkpoint=path)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("mutated") / "c.npz"


@st.composite
def rewritten(draw, file):
    """An archive that is sound, but has an edit to its header or to the form of an array."""
    with np.load(file) as stored:
        arrays = dict(stored)
    name = draw(st.sampled_from(sorted(arrays)))
    if draw(st.booleans()) or name == "xsupcp_checkpoint":
        header, _ = draw(edited(json.loads(str(arrays["xsupcp_checkpoint"]))))
        arrays["xsupcp_checkpoint"] = np.array(json.dumps(header))
    else:
        values = arrays.pop(name)
        changes = [values[None], values.astype(str), np.full(values.shape, np.nan)]
        arrays |= draw(st.sampled_from([{}, {name + "_": values}, *({name: c} for c in changes)]))
    np.savez(content := io.BytesIO(), **arrays)
    return content.getvalue()


@pytest.mark.parametrize(
    ("version", "name"), [(1, "summary"), (1, "em"), (1, "missing"), (1, "subspace"), (2, "em")]
)
def test_a_mutated_checkpoint_resumes_rightly_or_is_refused(path, version, name):
    file, (da, design) = FIXTURES / f"checkpoint-v{version}-{name}.npz", small_data()
    path.write_bytes(file.read_bytes())
    expected = fit(name, da, design, checkpoint=path)

    @settings(max_examples=10)
    @given(content=damaged(file.read_bytes()) | rewritten(file))
    def check(content):
        path.write_bytes(content)
        try:
            model = fit(name, da, design, checkpoint=path)
        except ValueError:
            with pytest.raises(ValueError, match=OURS):
                raise
            assert path.read_bytes() == content
        else:
            assert_same_model(expected, model)

    check()


def test_an_edited_value_is_refused(tmp_path):
    with np.load(FIXTURES / "checkpoint-v2-summary.npz") as stored:
        arrays = dict(stored)
    arrays["summary/history"][0] += 1
    np.savez(tmp_path / "c.npz", **arrays)
    with pytest.raises(ValueError, match="checksum is wrong"):
        fit("summary", *small_data(), checkpoint=tmp_path / "c.npz")
