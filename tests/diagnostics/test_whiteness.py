import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import xsupcp
from xsupcp.diagnostics.whiteness import could_be_white, is_white


def signal(shape, rank, rng):
    options = {"noise_variance": 0.0, "factor_variance": np.linspace(100, 30, rank)}
    return xsupcp.simulate(shape, rank, 0, **options, random_state=rng).data.values


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize(
    ("shape", "rank"), [((14, 10, 8), 3), ((300, 3, 3), 3), ((80, 40), 3), ((60, 12, 11), 18)]
)
def test_components_in_white_noise_could_be_white(shape, rank, missing):
    for rng in map(np.random.default_rng, range(3)):
        values = signal(shape, rank, rng) + 0.1 * rng.standard_normal(shape)
        values[rng.random(shape) < missing] = np.nan
        assert could_be_white(values.reshape(len(values), -1), shape[1:], 50, rng)


NOISES = {
    "white": lambda e, rng: e,
    "by cell": lambda e, rng: e * np.exp(0.4 * rng.standard_normal(e.shape[1:])),
    "by sample": lambda e, rng: e * np.exp(0.5 * rng.standard_normal((len(e), 1, 1))),
    "smooth": lambda e, rng: gaussian_filter1d(e, 1.0, axis=1),
}


@pytest.mark.parametrize("kind", NOISES)
def test_each_kind_of_structure_shows(kind):
    rng, shape = np.random.default_rng(0), (100, 20, 15)
    truth = signal(shape, 3, rng).reshape(100, -1)
    values = truth + NOISES[kind](rng.standard_normal(shape), rng).reshape(100, -1)
    values[:, :40] = np.nan
    assert is_white(values, truth, shape[1:], 3, 0, rng) == (kind == "white")
    if kind != "by sample":  # Principal components can take up the noisiest samples.
        assert could_be_white(values, shape[1:], 50, rng) == (kind == "white")
