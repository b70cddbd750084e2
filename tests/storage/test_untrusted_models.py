"""A saved model is input like any other: it loads rightly, or gets our own error."""

import json
import shutil
from contextlib import contextmanager
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from numcodecs import Blosc, Zstd

from tests.fixtures.models import assert_same_model, make_model, selection, spectra
from tests.storage.mutations import damaged, edited
from xsupcp import load

FIXTURES = Path(__file__).parents[1] / "fixtures"
MODEL = make_model(rank_selection=selection())
ORIGINAL = load(FIXTURES / "model-v1.zarr")
OURS = ("is damaged or was edited", "is not a saved SupCP model", "Upgrade xsupcp")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "m.zarr"
    MODEL.save(path)
    return path


@pytest.fixture(scope="module")
def old(tmp_path_factory):
    return shutil.copytree(FIXTURES / "model-v1.zarr", tmp_path_factory.mktemp("old") / "m.zarr")


@pytest.fixture
def store(saved, tmp_path):
    return shutil.copytree(saved, tmp_path / "m.zarr")


@contextmanager
def replaced(file, content):
    before = file.read_bytes()
    file.write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
    try:
        yield
    finally:
        file.write_bytes(before)


def declare(store, name, copies=(".zmetadata", ".zarray"), **changes):
    whole = json.loads((store / ".zmetadata").read_text())
    whole["metadata"][f"{name}/.zarray"] |= changes
    if ".zmetadata" in copies:
        (store / ".zmetadata").write_text(json.dumps(whole))
    if ".zarray" in copies:
        (store / name / ".zarray").write_text(json.dumps(whole["metadata"][f"{name}/.zarray"]))


def assert_refused(store, message):
    with pytest.raises(ValueError, match=message):
        load(store)
    with pytest.raises(FileExistsError, match="never replaced"):
        MODEL.save(store, overwrite=True)


@pytest.mark.parametrize("copy", [".zmetadata", ".zarray"])
@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("compressor", {"id": "pickle"}),
        ("filters", [{"id": "vlen-utf8"}, {"id": "pickle"}]),
        ("filters", [{"id": "json2"}]),
        ("dtype", "<U999999999"),
        ("dtype", [["a", "|O"]]),
    ],
)
def test_only_our_own_codecs_and_dtypes_are_read(store, copy, key, value):
    declare(store, "covariate", [copy], **{key: value})
    assert_refused(store, "'covariate' has the .* never writes")


@pytest.mark.parametrize("folder", ["", "covariate"])
def test_metadata_of_zarr_3_is_refused(store, folder):
    (store / folder / "zarr.json").write_text('{"zarr_format": 3, "node_type": "group"}')
    assert_refused(store, r"zarr\.json")


def test_the_other_default_of_zarr_and_several_chunks_load(store):
    plain = xr.open_zarr(store, decode_cf=False).load().drop_encoding()
    texts = {name: each for name, each in plain.variables.items() if each.dtype.kind in "UT"}
    plain = plain.assign_coords({name: each.astype(object) for name, each in texts.items()})
    encoding = {name: {"compressors": (Zstd(),)} for name in plain.variables}
    encoding["scores"]["chunks"] = (4, 1)
    plain.to_zarr(store, mode="w", zarr_format=2, encoding=encoding)
    assert_same_model(load(store), MODEL)


def test_a_large_constant_array_loads_whatever_zarr_is_set_to(tmp_path):
    da = spectra().assign_coords(flag=(("emission", "band"), np.zeros((4, 3), int)))
    with zarr.config.set({"array.write_empty_chunks": False, "array.order": "F"}):
        (model := make_model(da)).save(tmp_path / "m")
    assert (tmp_path / "m" / "flag" / "0.0").exists()
    assert_same_model(load(tmp_path / "m"), model)


@pytest.mark.parametrize("changes", [{"shape": [10**8]}, {"shape": [10**11]}, {"chunks": [10**11]}])
def test_a_small_store_cannot_claim_a_huge_array(store, changes):
    declare(store, "history", **changes)
    with pytest.raises(ValueError, match=r"declares [\d,]+ bytes of arrays"):
        load(store)


def test_a_chunk_cannot_claim_a_huge_size(store):
    chunk = store / "covariate" / "0"
    packed = chunk.read_bytes()
    chunk.write_bytes(packed[:4] + (2**31 - 99).to_bytes(4, "little") + packed[8:])
    with pytest.raises(ValueError, match=r"declares [\d,]+ bytes of the chunk"):
        load(store)
    chunk.write_bytes(Blosc().encode((2**31 - 1).to_bytes(4, "little")))  # a count of strings
    with pytest.raises(ValueError, match="covariate/0 has the wrong size"):
        load(store)


def test_a_small_netcdf_file_cannot_claim_a_huge_array(tmp_path):
    MODEL.save(tmp_path / "m.nc")
    with netCDF4.Dataset(tmp_path / "m.nc") as file:
        attrs = vars(file).copy()
    with netCDF4.Dataset(tmp_path / "huge.nc", "w") as file:
        file.setncatts(attrs)
        file.createDimension("individual", 10**11)
        for name in attrs["xsupcp_variables"].split():
            file.createVariable(name, "f8", ("individual",), chunksizes=(8,))
    with pytest.raises(ValueError, match=r"declares [\d,]+ bytes of arrays"):
        load(tmp_path / "huge.nc")


def with_manifest(store, manifest):
    whole = json.loads((store / ".zmetadata").read_text())
    whole["metadata"][".zattrs"]["xsupcp_manifest"] = json.dumps(manifest)
    return replaced(store / ".zmetadata", whole)


def manifest_of(store):
    return json.loads(json.loads((store / ".zattrs").read_text())["xsupcp_manifest"])


def load_or_refuse(store):
    try:
        return load(store)
    except ValueError as error:
        message = str(error)
    assert any(each in message for each in OURS)
    return None


@settings(max_examples=15)
@given(data=st.data())
def test_any_edit_of_the_manifest_is_refused(saved, data):
    before = manifest_of(saved)
    manifest, _ = data.draw(edited(before).filter(lambda e: json.dumps(e[0]) != json.dumps(before)))
    with with_manifest(saved, manifest), pytest.raises(ValueError, match="manifest has changed"):
        load(saved)


@settings(max_examples=25)
@given(data=st.data())
def test_an_edited_manifest_of_format_1_keeps_the_numbers_or_is_refused(old, data):
    with with_manifest(old, data.draw(edited(manifest_of(old)))[0]):
        model = load_or_refuse(old)
    if model is not None:
        for name in ("scores", "coefficients", "mean"):
            found, expected = getattr(model, name), getattr(ORIGINAL, name)
            xr.testing.assert_equal(found.variable, expected.variable)
        assert model.scores.individual.values.tolist() == list("abcdefghijklmno")


@settings(max_examples=25)
@given(data=st.data())
def test_damaged_metadata_and_chunks_load_rightly_or_are_refused(saved, data):
    file = data.draw(st.sampled_from([saved / ".zmetadata"] * 20 + sorted(saved.glob("*/0*"))))
    before = file.read_bytes()
    is_json = file.name == ".zmetadata"
    content = data.draw(edited(json.loads(before)))[0] if is_json else data.draw(damaged(before))
    with replaced(file, content):
        model = load_or_refuse(saved)
    if model is not None:
        for name in ("scores", "coefficients", "mean", "history"):
            xr.testing.assert_identical(getattr(model, name), getattr(MODEL, name))


@pytest.mark.parametrize(
    ("old_text", "new_text", "message"),
    [
        ('"y": 2, "x": 3', '"y": 3, "x": 2', "sizes"),
        ('["x", "y", "z"]', '["x", "z", "y"]', "covariates"),
        ('"<U1"', '"<U99999999"', "declares"),
        ('"<M8[s]"', '"<f4"', "dtype"),
        ('["<i8", [1], [4]]', '["<i8", [1], [15]]', "empty_rows"),
        ('"tuple", "value": ["x", "y", "z"]', '"range", "value": [0, 99999999999, 1]', "range"),
    ],
)
def test_a_manifest_of_format_1_must_agree_with_the_arrays(old, old_text, new_text, message):
    manifest = json.loads(json.dumps(manifest_of(old)).replace(old_text, new_text))
    with with_manifest(old, manifest), pytest.raises(ValueError, match=f"damaged.*{message}"):
        load(old)
