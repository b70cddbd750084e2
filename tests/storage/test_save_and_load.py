import datetime as dt
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from dateutil.tz import tzoffset

from tests.fixtures.models import (
    assert_same_model,
    fitted_model,
    gappy_images,
    make_model,
    selection,
    spectra,
    visits,
)
from xsupcp import load
from xsupcp.model.rank_selection import RankSelection
from xsupcp.storage import files, netcdf_file, zarr_store

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(params=["model.zarr", "model.nc"])
def path(request, tmp_path):
    return tmp_path / request.param


def open_plain(path):
    with (xr.open_zarr if path.is_dir() else xr.open_dataset)(path) as dataset:
        return dataset.load()


def round_trip(model, path):
    model.save(path)
    loaded = load(path)
    assert_same_model(loaded, model)
    np.testing.assert_array_equal(open_plain(path)["scores"], model.scores)
    return loaded


def test_a_loaded_model_does_all_that_the_original_did(path):
    model = make_model(spectra().chunk(individual=(1, 3, 2)), rank_selection=selection())
    loaded = round_trip(model, path)
    people = pd.DataFrame({"age": [30, 60], "site": ["y", "x"]})
    xr.testing.assert_identical(loaded.predict(people), model.predict(people))
    xr.testing.assert_identical(loaded.sample(people, 0), model.sample(people, 0))
    xr.testing.assert_identical(loaded.transform(spectra()), model.transform(spectra()))
    np.testing.assert_array_equal(loaded._record.design, model._record.design)
    loaded.save(path, overwrite=True)
    assert_same_model(load(path), model)


def test_plain_xarray_shows_labelled_results(path):
    model = make_model()
    model.save(path)
    plain = open_plain(path)
    xr.testing.assert_equal(plain["loadings_emission"], model.loadings["emission"])
    xr.testing.assert_equal(plain["coefficients"], model.coefficients)
    xr.testing.assert_equal(plain["scores"], model.scores)
    assert plain["emission"].attrs["units"] == "nm"
    assert plain["noise_variance"] == 0.25


@pytest.mark.parametrize(("rank", "covariates"), [(0, None), (0, ["age"]), (1, None)])
def test_dimensions_of_no_length(path, rank, covariates):
    round_trip(make_model(covariates=covariates, rank=rank), path)


@pytest.mark.parametrize(
    "names",
    [
        {"emission": "m/z", "band": "durée (s) ", "individual": "a b", "seen": ".zattrs"},
        {"emission": "scores", "band": "mean", "individual": "history", "seen": "coefficients"},
        {"emission": "rank", "band": "iteration", "individual": "fold", "seen": "Design"},
        {"emission": "Component", "band": "covariate!", "seen": "loadings_Component"},
        {"emission": "x", "band": "X", "seen": "noise_variance"},
    ],
)
def test_odd_names(path, names):
    dim = names.get("individual", "individual")
    round_trip(
        make_model(spectra().rename(names), sample_dim=dim, rank_selection=selection()), path
    )
    if path.is_dir():
        assert len({name.lower() for name in os.listdir(path)}) == len(os.listdir(path))


LABELS = {
    "text": ["é", "", "a\nb"],
    "bytes": [b"a", b"\xff", b""],
    "bool": [True, False, True],
    "float32": np.array([0.1, np.nan, 3], "f4"),
    "uint64": np.array([0, 1, 2**64 - 2], "u8"),
    "mixed": np.array([1, "a", None], object),
    "dates": np.array(["2020-01-01T00:00:00.000000001", "NaT", "1970-01-01"], "M8[ns]"),
    "durations": np.array([1, 2, 3], "m8[s]"),
    "zoned": pd.date_range("2020-03-28", periods=3, tz="Europe/Paris"),
    "cftime": xr.date_range("2000", periods=3, calendar="360_day", use_cftime=True),
    "categories": pd.CategoricalIndex(list("bac"), list("cbad"), ordered=True),
    "intervals": pd.interval_range(0, 3),
    "periods": pd.period_range("2020", periods=3, freq="M"),
    "nullable": pd.array([1, None, 2], dtype="Int64"),
    "pandas text": pd.Index(["a", "b", "c"]),
}


def test_odd_coordinates(path):
    coords = {name: ("band", labels) for name, labels in LABELS.items()}
    da = spectra().assign_coords(**coords, run="first", grid=(("band", "emission"), np.eye(3, 4)))
    round_trip(make_model(da), path)


@pytest.mark.parametrize("kind", ["zoned", "cftime", "categories", "intervals", "pandas text"])
def test_odd_indexes(path, kind):
    round_trip(make_model(spectra().assign_coords(band=("band", LABELS[kind]))), path)


@pytest.mark.parametrize(
    "labels",
    [
        pd.array([1, 2, 3], dtype=pd.ArrowDtype(pa.decimal128(5, 2))),
        pd.array(list("bac"), dtype=pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))),
        pd.date_range("2020-07-01", periods=3, tz=dt.timezone(dt.timedelta(hours=-4), "EDT")),
        pd.date_range("2020-07-01", periods=3, tz=dt.timezone(dt.timedelta(hours=1), "CET")),
        pd.date_range("2020-07-01", periods=3, tz=tzoffset(None, 3600)),
    ],
    ids=["decimals", "Arrow categories", "unknown name", "name with summer time", "dateutil"],
)
def test_labels_come_back_though_the_name_of_their_dtype_does_not_say_all(tmp_path, labels):
    da = spectra().assign_coords(band=("band", labels))
    (model := make_model(da)).save(tmp_path / "m.nc")
    loaded = load(tmp_path / "m.nc")
    assert list(map(str, loaded.mean.indexes["band"])) == list(map(str, labels))
    np.testing.assert_allclose(loaded.transform(da), model.transform(da))


def test_missing_text_keeps_its_marker(path):
    # Apart from the others, since xarray cannot compare objects that include pd.NA.
    notes = pd.array(["a", None, "b"], dtype="string")
    make_model(spectra().assign_coords(note=("band", notes))).save(path)
    assert repr(load(path).mean["note"].values.tolist()) == "['a', <NA>, 'b']"


def test_multiindex_and_no_coordinates(path):
    da = spectra().drop_vars(["individual", "band"]).set_index(individual=["site", "seen"])
    round_trip(make_model(da, ["age"]), path)


def test_odd_attributes(path):
    attrs = {
        "nested": {"a": (1, None), 2: [True]},
        "array": np.arange(3, dtype="i2"),
        "when": np.datetime64("2020-01-01"),
        "limit": float("inf"),
        "units": "days since the start",
        "scale_factor": 2.0,
        "_FillValue": 300.0,
    }
    da = spectra().assign_attrs(attrs)
    da["emission"].attrs = attrs
    assert round_trip(make_model(da), path).mean.attrs["array"].dtype == "i2"


def test_folds_keep_their_labels(path):
    table = selection().log_likelihood.assign_coords(fold=["north", "south"]).rename("held out")
    round_trip(make_model(rank_selection=RankSelection(2, table.assign_attrs(cv="site"))), path)


def test_a_model_is_replaced_only_when_asked(path):
    make_model(rank=1).save(path)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        make_model(rank=2).save(path)
    assert load(path).rank == 1
    make_model(rank=2).save(path, overwrite=True)
    assert load(path).rank == 2
    assert os.listdir(path.parent) == [path.name]


def contents(folder):
    return {file: file.is_file() and file.read_bytes() for file in folder.rglob("*")}


@pytest.mark.parametrize("kind", ["folder", "file", "zarr", "netcdf"])
def test_nothing_else_is_replaced_or_loaded(path, kind):
    if kind == "folder":
        path.mkdir()
        (path / "thesis.txt").write_text("words")
    elif kind == "file":
        path.write_text("words")
    elif kind == "zarr":
        xr.Dataset({"x": 1}).to_zarr(path, consolidated=False)
    else:
        xr.Dataset({"x": 1}).to_netcdf(path)
    before = contents(path.parent)
    with pytest.raises(ValueError, match="never replaced"):
        make_model().save(path, overwrite=True)
    with pytest.raises(ValueError, match="not a saved SupCP model"):
        load(path)
    assert contents(path.parent) == before


def test_what_a_user_put_into_a_model_is_not_deleted(tmp_path):
    make_model().save(tmp_path / "m")
    (tmp_path / "m" / "notes.txt").write_text("words")
    with pytest.raises(ValueError, match=r"notes\.txt"):
        make_model().save(tmp_path / "m", overwrite=True)
    assert load(tmp_path / "m").rank == 2


def test_a_failed_save_leaves_the_previous_model(path, monkeypatch):
    make_model(rank=1).save(path)
    before = contents(path.parent)

    def disk_full(dataset, target):
        Path(target).write_text("half")
        raise OSError("disk full")

    monkeypatch.setattr(zarr_store, "write", disk_full)
    monkeypatch.setattr(netcdf_file, "write", disk_full)
    with pytest.raises(OSError, match="disk full"):
        make_model().save(path, overwrite=True)
    assert contents(path.parent) == before


def test_a_newer_format_asks_for_an_upgrade(path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(files, "FORMAT_VERSION", 99)
        make_model().save(path)
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        load(path)


@pytest.mark.parametrize("lost", ["scores", "scores/0.0", "emission/0"])
def test_a_partial_copy_is_not_misread(tmp_path, lost):
    make_model().save(tmp_path / "m")
    part = tmp_path / "m" / lost
    shutil.rmtree(part) if part.is_dir() else part.unlink()
    with pytest.raises(ValueError, match="damaged"):
        load(tmp_path / "m")


def test_bad_paths(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        load(tmp_path / "absent")
    with pytest.raises(TypeError, match="path"):
        make_model().save(None)
    with pytest.raises(ValueError, match="local"):
        make_model().save("")


@pytest.mark.parametrize("suffix", ["zarr", "nc"])
@pytest.mark.parametrize("version", range(1, files.FORMAT_VERSION + 1))
def test_files_of_every_format_version_still_load(version, suffix):
    model = load(FIXTURES / f"model-v{version}.{suffix}")
    da, fit = gappy_images(version > 1), model._record.fit
    if version == 1:
        assert (model.replication, model.rank_selection.criterion) == (None, "likelihood")
        assert not model.intercept.any()
    else:
        assert model.replication.values.tolist() == [0.99, 0.95]
        assert model.rank_selection.replication.sel(rank=4, split=2) == 0.4
        assert model.intercept.min() > 0
        assert model.options["groups"] == "seen"
        assert fit.score_residuals.shape == (15, 2)
    # Not against a new fit: a better solver must not make an old file look wrong.
    assert model.score(da) == pytest.approx(model.log_likelihood)
    xr.testing.assert_allclose(model.transform(da), model.scores, atol=1e-6)
    assert float(abs(model.reconstruct() - da).max()) < 0.3
    assert list(model.coefficients.covariate) == ["age", "site[y]", "site[z]"]
    assert model.loadings["y", "x"][0, 1].isnull().all()
    assert model.options["nonnegative"] == ["individual"] * (version > 1) + ["emission"]
    assert model.options["smooth"] == {"emission": 0.01}
    assert model.options["sparse"] == {("y", "x"): 0.02}
    assert fit.strengths.tolist() == [[0, 0.02], [0.01, 0]]
    assert fit.n_observed_samples == 14
    assert fit.ridge == model.options.get("ridge", 0) == 1e-4 * (version > 3)
    assert (np.linalg.eigvalsh(fit.score_covariance) > 0).all()
    assert fit.design_variance.shape == (3,)
    xr.testing.assert_identical(model.rank_selection.log_likelihood, selection().log_likelihood)


@pytest.mark.parametrize("version", range(3, files.FORMAT_VERSION + 1))
def test_models_of_visits_of_every_format_version_still_load(version):
    model, ds = load(FIXTURES / f"visits-v{version}.nc"), visits()
    assert model.score(ds) == pytest.approx(model.log_likelihood)
    xr.testing.assert_allclose(model.transform(ds), model.scores, rtol=1e-6)
    assert list(model.noise_scale) == ["subject", "variable"]
    assert list(model.coefficients.covariate) == ["entry[days]"]
    assert "continuous:     day" in repr(model)
    assert (model._record.fit.persistence is None) == (version == 3)


def test_a_real_fit_keeps_every_field(path):
    model = fitted_model()
    model.save(path)
    assert_same_model(load(path), model)
