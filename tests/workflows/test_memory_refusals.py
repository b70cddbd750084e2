"""Work that cannot fit in memory is refused before any read, with advice that can be followed."""

import numpy as np
import pandas as pd
import pytest

import xsupcp
from tests.reference import Counted, example
from xsupcp.blocks import machine
from xsupcp.core.memory import MemoryLimitError
from xsupcp.core.search import ascent, multistart, starts
from xsupcp.running import runner

DA, DESIGN = example(2000, (40, 5))
MODEL = DA.supcp.fit(DESIGN, "sample", 2)
CALLS = {
    "Lower n\\.": lambda da: MODEL.bootstrap(da, n=10_000),
    "Lower n_permutations": lambda da: MODEL.test(da, n_permutations=100_000),
    "fewer splits": lambda da: da.supcp.split_half(DESIGN, "sample", 2, n_splits=500),
    "fewer folds": lambda da: da.supcp.select_rank(DESIGN, "sample", [1], cv="loo"),
    "lower n_starts": lambda da: da.supcp.fit(DESIGN, "sample", 2, n_starts=5000),
    "on, lower n_starts": lambda da: da.supcp.fit(DESIGN, "sample", 2, n_starts=99, method="em"),
    "lower n_starts\\.": lambda da: da.supcp.fit(
        DESIGN, "sample", 2, n_starts=99, nonnegative="sample"
    ),
    "Pass chunks": lambda da: xsupcp.simulate((10_000, 30, 30)),
}


@pytest.fixture
def small_machine(monkeypatch):
    for module in (machine, runner):
        monkeypatch.setattr(module, "machine_memory", lambda: 5e6)


@pytest.mark.usefixtures("small_machine")
@pytest.mark.parametrize("advice", CALLS)
def test_a_count_that_cannot_fit_is_refused_at_once(advice):
    counted = Counted(DA, (500, -1, -1))
    with pytest.raises(MemoryError, match=advice) as caught:
        CALLS[advice](counted.da)
    assert counted.count == 0
    assert "memory_limit" not in str(caught.value)


ROWS = pd.DataFrame(0.0, range(5000), MODEL.coefficients["covariate"].values)
MANY = DA.isel(sample=0, drop=True).expand_dims(sample=5000)
RESULTS = {
    "predict": lambda model: model.predict(ROWS),
    "sample": lambda model: model.sample(ROWS[:2000]),  # The signal fits, but not with its noise.
    "inverse_transform": lambda model: model.inverse_transform(model.transform(MANY)),
    "reconstruct": lambda model: model.reconstruct(MANY),
    "impute": lambda model: model.impute(MANY),
}


@pytest.mark.usefixtures("small_machine")
@pytest.mark.parametrize("call", RESULTS)
def test_a_result_that_cannot_fit_is_refused(call):
    with pytest.raises(MemoryLimitError, match="Ask for fewer at a time"):
        RESULTS[call](MODEL)


@pytest.mark.parametrize("call", ["predict", "sample", "inverse_transform"])
def test_the_same_result_can_be_lazy(call, request):
    model = DA.chunk(sample=1000).supcp.fit(DESIGN, "sample", 2)
    request.getfixturevalue("small_machine")
    assert RESULTS[call](model).chunks


@pytest.mark.usefixtures("small_machine")
@pytest.mark.parametrize("shape", [(3, 1000, 1000), (20_000, 2, 2)])
def test_a_lazy_result_needs_room_for_its_mean_and_its_tasks(shape):
    with pytest.raises(MemoryLimitError, match="This lazy array"):
        xsupcp.simulate(shape, 1, 1, chunks=1)


@pytest.mark.usefixtures("small_machine")
def test_a_rank_whose_equations_under_a_mask_cannot_fit():
    da = example(100, (40, 5))[0]
    with pytest.raises(MemoryLimitError, match=r"go on, lower the rank\.$"):
        da.where(np.arange(200).reshape(40, 5) % 7 > 0).supcp.fit(None, "sample", 120)


@pytest.mark.parametrize("options", [{}, {"anneal": 2}, {"nonnegative": "m0"}])
def test_many_starts_climb_in_batches(options, monkeypatch):
    da, sizes, real = example(40, (6, 5), rank=2)[0], [], multistart.ascend

    def ascend(sketch, batch, *args, **more):
        sizes.append(len(batch.loadings))
        return real(sketch, batch, *args, **more)

    together = da.supcp.fit(None, "sample", 2, n_starts=90, **options)
    monkeypatch.setattr(multistart, "ascend", ascend)
    for module in (ascent, starts):
        monkeypatch.setattr(module, "BATCH_VALUES", 100)
    in_batches = da.supcp.fit(None, "sample", 2, n_starts=90, **options)
    assert max(sizes) == ascent.LEAST_BATCH
    assert in_batches.n_starts == 90
    assert in_batches.log_likelihood == pytest.approx(together.log_likelihood)


def test_too_many_positions_along_a_smooth_mode(request):
    da = example(30, (12, 5))[0].assign_coords(m0=np.arange(12.0))
    model = da.supcp.fit(None, "sample", 1, smooth="m0")
    request.getfixturevalue("small_machine")
    with pytest.raises(MemoryLimitError, match="100,000 positions along 'm0'"):
        model.predict(at={"m0": np.linspace(0, 11, 100_000)})


def test_a_dataset_is_told_of_the_noise_that_it_has_by_default():
    ds = example(36, (2, 20, 20))[0].assign_coords(m0=["u", "v"]).to_dataset("m0")
    with pytest.raises(MemoryError, match="Raise memory_limit, or pass noise=None"):
        ds.supcp.fit(None, "sample", 1, memory_limit="200kB")
    assert np.isfinite(
        ds.supcp.fit(None, "sample", 1, memory_limit="200kB", noise=None).scores
    ).all()


def test_covariates_beyond_memory_limit_do_not_blame_the_machine():
    with pytest.raises(MemoryLimitError, match=r"memory_limit leaves it .* fewer covariates"):
        DA.supcp.fit(DESIGN, "sample", 1, memory_limit="10kB")


def test_without_a_rank_the_advice_is_to_pass_one():
    with pytest.raises(MemoryError, match="pass a rank"):
        DA.supcp.fit(DESIGN, "sample", memory_limit="100kB")
