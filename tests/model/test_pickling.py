import copy
import enum
import pickle
import pickletools
from dataclasses import dataclass, fields, is_dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xsupcp
from tests.fixtures.models import (
    assert_same_model,
    fitted_model,
    gappy_images,
    make_model,
    model_of_visits,
    selection,
    spectra,
    visits,
)
from tests.storage.test_save_and_load import LABELS
from xsupcp.model import pickling
from xsupcp.storage import FORMAT_VERSION

FIXTURES = Path(__file__).parents[1] / "fixtures"
RESTORE = "xsupcp.model.pickling restore"


@dataclass(frozen=True)
class Instrument:
    name: str


class Band(enum.StrEnum):
    RED, GREEN, BLUE = "red", "green", "blue"


class OwnIndex(xr.Index):
    @classmethod
    def from_variables(cls, variables, *, options):
        return cls()


class OwnSelection(xsupcp.RankSelection):
    pass


def pickled(value):
    return pickle.loads(pickle.dumps(value))


@pytest.fixture(params=[pickled, copy.deepcopy])
def clone(request):
    return request.param


@pytest.fixture(scope="module")
def made():
    return xsupcp.simulate((30, 5, 4), 2, 2, noise_variance=1, factor_variance=25)


def imports(value):
    """The "module name" of all that loading would import. Protocol 3 spells each one out."""
    operations = pickletools.genops(pickle.dumps(value, protocol=3))
    return {argument for operation, argument, _ in operations if operation.name == "GLOBAL"}


def beyond_numpy(value):
    return {name for name in imports(value) if not name.startswith(("numpy", "builtins"))}


def own_imports(value):
    return {name for name in imports(value) if name.startswith("xsupcp")}


def assert_same(a, b):
    """Field by field, so that a field which the format comes to lose is noticed."""
    if isinstance(a, xr.Dataset | xr.DataArray):
        xr.testing.assert_identical(a, b)
        assert repr(a.coords) == repr(b.coords)
        assert repr(list(a.indexes.values())) == repr(list(b.indexes.values()))
    elif is_dataclass(a):
        for field in fields(a):
            assert_same(getattr(a, field.name), getattr(b, field.name))
    elif isinstance(a, tuple):
        assert type(a) is type(b)
        for pair in zip(a, b, strict=True):
            assert_same(*pair)
    elif isinstance(a, np.ndarray):
        np.testing.assert_array_equal(a, b, strict=True)
    else:
        np.testing.assert_equal(a, b)


MODELS = {
    "constrained": lambda made: fitted_model(),
    "visits": lambda made: model_of_visits(),
    "chosen rank": lambda made: made.data.supcp.fit(made.covariates),
    "formula": lambda made: gappy_images().supcp.fit(formula="~ poly(age, 2) + site", rank=1),
    "lazy": lambda made: make_model(spectra().chunk(individual=(1, 3, 2))),
    "truth": lambda made: made.truth,
}


@pytest.mark.parametrize("kind", MODELS)
def test_a_model_is_one_function_and_plain_data(kind, made):
    model = MODELS[kind](made)
    assert beyond_numpy(model) == {RESTORE}
    assert_same(pickled(model)._record, model._record)
    assert_same(copy.deepcopy(model)._record, model._record)


def test_a_cp_model(made):
    model = made.data.supcp.parafac(2, "sample")
    assert beyond_numpy(model) == {RESTORE}
    assert type(pickled(model)) is xsupcp.CPModel
    assert_same_model(pickled(model)._model, model._model)


def test_the_estimator(made):
    estimator = xsupcp.sklearn.SupCP(2).fit(made.data.values, ["a", "b"] * 15)
    assert beyond_numpy(estimator) == {RESTORE, "xsupcp.sklearn SupCP"}
    for method in ("transform", "predict"):
        found, expected = (
            getattr(each, method)(made.data.values) for each in (pickled(estimator), estimator)
        )
        np.testing.assert_array_equal(found, expected)


def test_other_results(made, clone):
    halves = made.data.supcp.split_half(made.covariates, rank=1, n_splits=2)
    intervals = made.data.supcp.fit(made.covariates, rank=2).bootstrap(made.data, n=5)
    for result in (selection(), halves, intervals):
        assert own_imports(result) == {RESTORE}
        assert type(clone(result)) is type(result)
        assert repr(clone(result)) == repr(result)
    xr.testing.assert_identical(clone(halves).congruence, halves.congruence)
    assert clone(intervals).plot._effects().identical(intervals.coefficients)


def test_a_simulation(clone):
    made = xsupcp.simulate(rank=1)
    assert own_imports(made) <= {RESTORE, f"{xsupcp.Simulation.__module__} Simulation"}
    xr.testing.assert_identical(clone(made).signal, made.signal)


ODD_LABELS = LABELS | {
    "own class": np.array([Instrument(name) for name in "abc"]),
    "own kind of text": np.array(list(Band), object),
    "bool": [True, False, None],
    "range": pd.RangeIndex(3),
    "daily": pd.date_range("2020", periods=3),
}


@pytest.mark.parametrize("name", ["band", "note"])
@pytest.mark.parametrize("kind", ODD_LABELS)
def test_labels_keep_their_types(kind, name):
    model = make_model(spectra().assign_coords({name: ("band", ODD_LABELS[kind])}))
    again = pickled(model)
    assert own_imports(model) == {RESTORE}
    assert_same(again._record, model._record)
    found, expected = (each.mean[name].to_index() for each in (again, model))
    assert list(map(type, found)) == list(map(type, expected))


def test_attributes_keep_their_types(clone):
    attrs = {"instrument": Instrument("F-7000")}
    da = spectra().assign_attrs(attrs)
    da["emission"].attrs = attrs
    chosen = xsupcp.RankSelection(2, selection().log_likelihood.assign_attrs(attrs))
    model = clone(make_model(da, rank_selection=chosen))
    assert model.mean.attrs["instrument"] == attrs["instrument"]
    assert model.mean["emission"].attrs == model.rank_selection.log_likelihood.attrs == attrs


def test_a_deep_copy_takes_what_cannot_be_pickled():
    model = make_model(spectra().assign_attrs(convert=lambda x: 2 * x))
    assert copy.deepcopy(model).mean.attrs["convert"](2) == 4


def test_indexes_survive(clone):
    da = spectra().drop_vars("individual").set_index(individual=["site", "seen"])
    da = da.drop_indexes("emission").set_xindex("emission", OwnIndex)
    model = make_model(da, ["age"])
    assert own_imports(model) == {RESTORE}
    assert isinstance(clone(model).loadings["emission"].xindexes["emission"], OwnIndex)
    pd.testing.assert_index_equal(
        clone(model).scores.indexes["individual"], model.scores.indexes["individual"]
    )


def test_a_lazy_coordinate_stays_lazy(clone):
    record = make_model()._record
    layout = replace(record.layout, coords=record.layout.coords.chunk())
    model = xsupcp.SupCPModel(**vars(record) | {"layout": layout})
    assert clone(model).scores["age"].chunks == ((6,),)


def test_the_evidence_for_the_rank_survives(clone):
    table = selection().log_likelihood
    by_prediction = xsupcp.RankSelection(2, table, "prediction", prediction_error=-table)
    odd_folds = xsupcp.RankSelection(2, table.assign_coords(fold=ODD_LABELS["own class"][:2]))
    for chosen in (by_prediction, odd_folds):
        assert_same(clone(make_model(rank_selection=chosen)).rank_selection, chosen)


def test_a_subclass_keeps_its_type(clone):
    assert type(clone(OwnSelection(2, selection().log_likelihood))) is OwnSelection


def test_a_newer_format_asks_for_an_upgrade(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(pickling, "FORMAT_VERSION", 99)
        newer = pickle.dumps(make_model())
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        pickle.loads(newer)


@pytest.mark.parametrize("version", range(4, FORMAT_VERSION + 1))
def test_pickles_of_every_format_version_still_load(version):
    models = pickle.loads((FIXTURES / f"models-v{version}.pickle").read_bytes())
    for model, data in zip(models, (gappy_images(1), visits()), strict=True):
        assert model.score(data) == pytest.approx(model.log_likelihood)
        xr.testing.assert_allclose(model.transform(data), model.scores, rtol=1e-6, atol=1e-6)
    assert models[0].rank_selection.replication.sel(rank=4, split=2) == 0.4
    assert list(models[1].noise_scale) == ["subject", "variable"]
