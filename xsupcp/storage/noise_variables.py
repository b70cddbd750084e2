"""A model's uneven noise, as variables of its file."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from xsupcp.core.noise import Noise
from xsupcp.core.results import Array
from xsupcp.labels.layout import Layout
from xsupcp.labels.noise_options import dims_of, is_of_samples, noise_for, noise_names
from xsupcp.record import Record
from xsupcp.storage.consistency import require


def pack(record: Record, add: Callable[[str, tuple[str, ...], Array], str]) -> Any:
    """The noise's entry in the manifest. `add` stores values, and gives their variable's name."""
    if (noise := record.noise) is None:
        return None
    layout, by_term = record.layout, iter(noise.variances)
    scales, weights, modes = [], None, []
    for name in record.options["noise"]:
        by_sample = record.fit.sample_variances if is_of_samples(layout, name) else None
        values = next(by_term) if by_sample is None else layout.from_rows(by_sample)
        scales.append(add("_".join(["noise_scale", *dims_of(name)]), dims_of(name), values))
    if noise.known is not None:
        modes = [mode for mode, length in enumerate(noise.known.values.shape) if length > 1]
        dims = tuple(dim for mode in modes for dim in layout.mode_dims[mode])
        weights = add("weights", dims, noise.known.values)
    return {"scales": scales, "weights": weights, "weighted_modes": modes, "freedom": noise.freedom}


def unpack(
    manifest: dict[str, Any], layout: Layout, read: Callable[[str], Any]
) -> tuple[Noise | None, Array | None]:
    """The noise, and each sample's relative variance if they have their own."""
    names, stored = manifest["model"]["options"].get("noise", []), manifest.get("noise")
    require(names == noise_names(layout, names) and (stored or not names), "noise")
    if stored is None:
        return None, None
    weights, variances, by_sample = None, [], None
    if stored["weights"] is not None:
        shape = [n if k in stored["weighted_modes"] else 1 for k, n in enumerate(layout.mode_shape)]
        weights = np.reshape(read(stored["weights"]), shape)
        require(np.isfinite(weights).all() and weights.min() >= 0 < weights.max(), "weights")
    for name, variable in zip(names, stored["scales"], strict=True):
        values = read(variable).ravel()
        require(not (values <= 0).any(), "noise")
        if is_of_samples(layout, name):
            by_sample = layout.to_rows(values)
        else:
            variances.append(values)
    noise, freedom = noise_for(layout, names, weights), stored["freedom"]
    assert noise is not None
    require(freedom is None if by_sample is None else 0 < float(freedom) < np.inf, "noise")
    return replace(noise, variances=tuple(variances), freedom=freedom), by_sample
