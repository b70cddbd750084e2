"""The three ways to a design, for an array whose samples lie along `subject`."""

import json

import numpy as np
import pandas as pd
import xarray as xr

from xsupcp.covariates.coding import Coding
from xsupcp.covariates.design import learn_design, new_design
from xsupcp.inputs import prepare, prepare_covariates

N = 24
DIMS = ("subject",)
IDS = pd.Index([f"S{i}" for i in range(N)], name="subject")
AGE = np.round(np.random.default_rng(0).uniform(20, 80, N), 1)
SITE = np.array([*"abc"] * (N // 3))
DAYS = np.random.default_rng(1).permutation(N) * 31
DATES = pd.Timestamp("2020-01-15") + pd.to_timedelta(DAYS, "D")


def array(**columns):
    values = np.random.default_rng(2).normal(size=(N, 4, 3))
    values += np.einsum("n,i,j->nij", DAYS / 100, np.arange(1, 5), np.arange(1, 4))
    coords = {"subject": IDS} | {name: ("subject", column) for name, column in columns.items()}
    return xr.DataArray(values, coords, ("subject", "x", "y"))


def learn(da, covariates, dims=DIMS, center=True, **options):
    """The coding as a saved model would have it, and the design."""
    coords = da.coords.to_dataset()
    coding, design = learn_design(da, coords, covariates, dims, center=center, **options)
    return Coding.from_json(json.loads(json.dumps(coding.to_json()))), design


def new(coding, da, covariates=None, dims=DIMS, **options):
    return new_design(coding, da, covariates, dims, **options)


def alone(coding, covariates):
    layout = prepare(array(), None, DIMS).layout
    return prepare_covariates(layout, coding, covariates, np.zeros(coding.n_columns))[0]
