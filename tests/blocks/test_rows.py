import dask.array
import numpy as np
from dask.core import get_deps
from numpy.testing import assert_array_equal

from xsupcp.blocks.rows import as_rows


def test_each_chunk_of_rows_comes_from_one_chunk():
    values = np.arange(24).reshape(3, 4, 2)
    rows = as_rows(dask.array.from_array(values, chunks=(2, 3, 1)), 2)
    assert rows.chunks == ((6, 2, 3, 1), (1, 1))
    assert_array_equal(rows[:, 0] // 2, [0, 1, 2, 4, 5, 6, 3, 7, 8, 9, 10, 11])
    needs, _ = get_deps(dict(rows.dask))
    assert {len(keys) for key, keys in needs.items() if key[0] == rows.name} == {1}
    assert_array_equal(as_rows(values, 2), values.reshape(12, 2))
