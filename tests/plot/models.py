"""Small fitted models for the plots to draw."""

import numpy as np
import xarray as xr

import xsupcp  # noqa: F401 (adds the accessor)

BROKEN = r"$\nosuchcommand{$"


def data(n=24, **modes):
    """Samples of rank 2 along ``id``, with an ``age`` and a ``site``. The modes are labels."""
    rng = np.random.default_rng(0)
    modes = modes or {"nm": [400.0, 250, 260, 300, 330], "gene": ["_u", BROKEN, "w"]}
    age, site = rng.normal(50, 10, n), np.resize(["s10", "_s", "s2", BROKEN], n)
    values = rng.normal(size=(n, 2)) + np.c_[age / 5, 3 * (site == "s2")]
    for labels in modes.values():
        values = values[..., None, :] * rng.normal(size=(len(labels), 2))
    values = values.sum(axis=-1) + rng.normal(0, 0.1, values.shape[:-1])
    coords = {
        "id": [f"p{i}" for i in range(n)],
        "age": ("id", age, {"units": "years"}),
        "site": ("id", site),
        **modes,
    }
    return xr.DataArray(values, coords, ("id", *modes), "signal", {"units": "$"})


def fit(da, covariates=("site", "age"), sample_dim="id", rank=2, **options):
    names = list(covariates) if isinstance(covariates, tuple) else covariates
    return da.supcp.fit(names, sample_dim, rank, n_starts=1, tol=1e-4, **options)


def texts(labels):
    return [label.get_text().replace(r"\$", "$") for label in labels]
