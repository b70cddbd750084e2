import dataclasses
import pickle

import pytest
import xarray as xr

from tests.fixtures.models import selection
from xsupcp.model.rank_selection import RankSelection, RankTable


def test_repr_gives_the_totals_and_marks_the_choice():
    lines = repr(selection()).splitlines()
    assert lines[0] == "<RankSelection: rank 2, from 2 folds>"
    assert lines[3].split() == ["1", "-142.00", "21.00"]
    assert lines[4].split() == ["2", "-121.00", "0.00", "<-", "chosen"]


def test_is_frozen_and_keeps_its_own_table():
    table = selection().log_likelihood.copy()
    chosen = RankSelection(2, table)
    table[:] = 0
    assert chosen.log_likelihood.sel(rank=0, fold=1) == -90
    with pytest.raises(dataclasses.FrozenInstanceError):
        chosen.rank = 3


def test_plot_draws_the_totals():
    lines = selection().plot().axes[0].lines
    assert [-181, -142, -121] in [list(line.get_ydata())[:3] for line in lines]


def test_a_table_that_was_pickled_by_its_module_still_loads():
    class ByModule:
        def __reduce__(self):
            return object.__new__, (RankTable,), xr.Dataset.__reduce_ex__(table, 4)[2]

    table = RankTable({"explained": ("rank", [0.5, 0.7])}, {"rank": [1, 2]})
    old = pickle.dumps(ByModule(), protocol=3)
    assert b"xsupcp.model.rank_selection\nRankTable" in old
    assert type(pickle.loads(old)) is RankTable
    xr.testing.assert_identical(pickle.loads(old), table)


def test_a_table_pickles_by_its_public_name():
    table = RankTable({"explained": ("rank", [0.5, 0.7])}, {"rank": [1, 2]}, {"note": "mine"})
    pickled = pickle.dumps(table)
    assert b"xsupcp.model.rank_selection" not in pickled
    assert type(pickle.loads(pickled)) is RankTable
    xr.testing.assert_identical(pickle.loads(pickled), table)
