"""A simulated trial with repeated visits."""

import numpy as np
import xarray as xr

from tests.reference import kronecker, parameters

A = np.array([[1, 2, 3, 2, 1, 0.5], [3, 1, 0.2, 0.2, 1, 2]])
B = np.array([[1, 2, 3, 4, 5], [3, 0.2, 2, 0.5, 1.0]])
A, B = (each / np.linalg.norm(each, axis=1, keepdims=True) for each in (A, B))


def trial(seed=0, effect=0.0, trend=0.0, alike=0.9, n_patients=20, level=0.0):
    """Two components, at four visits. The arm and the day can move the second."""
    rng, n = np.random.default_rng(seed), 4 * n_patients
    patient, day = np.divmod(np.arange(n), 4)
    arm, age = patient % 2 == 0, rng.standard_normal(n_patients)[patient]
    scores = alike**0.5 * rng.standard_normal((n_patients, 2))[patient]
    scores = level + (scores + (1 - alike) ** 0.5 * rng.standard_normal((n, 2))) * [6, 2]
    scores[:, 1] += effect * arm + trend * day
    values = np.einsum("ir,ra,rb->iab", scores, A, B) + 0.1 * rng.standard_normal((n, 6, 5))
    columns = {"patient": [f"p{k}" for k in patient], "arm": arm, "age": age, "day": day * 1.0}
    coords = {name: ("sample", column) for name, column in columns.items()}
    coords |= {"sample": np.arange(n), "nm": np.arange(300, 360, 10), "band": list("vwxyz")}
    return xr.DataArray(values, coords, ("sample", "nm", "band"))


def by_visit(da):
    """The same with two sample dimensions."""
    coords = {name: ("subject", da[name].values[::4]) for name in ("arm", "age")}
    coords["day"] = ("visit", da["day"].values[:4])
    return xr.DataArray(da.values.reshape(-1, 4, 6, 5), coords, ("subject", "visit", "nm", "band"))


def least_squares_scores(model, da):
    basis = kronecker(parameters(model)["loadings"])
    return np.linalg.lstsq(basis, da.values.reshape(len(da), -1).T)[0]
