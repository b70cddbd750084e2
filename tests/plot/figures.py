"""Plots of made-up loadings, and a check of what a figure shows."""

from types import SimpleNamespace

import numpy as np
import xarray as xr

from xsupcp.plot import Plots


def plots(rank=2, *, signed=True, attrs=None, **coords):
    """The plots and loadings of a model with these modes. An integer is a mode without labels."""
    rng = np.random.default_rng(0)
    loadings = {}
    for dim, labels in coords.items():
        bare = isinstance(labels, int)
        values = rng.uniform(-signed, 1, (labels if bare else len(labels), rank))
        array = xr.DataArray(values, dims=(dim, "k"), coords={"k": np.arange(1, rank + 1)})
        if not bare:
            array = array.assign_coords({dim: labels})
            array[dim].attrs.update((attrs or {}).get(dim, {}))
        loadings[dim] = array
    return Plots(SimpleNamespace(rank=rank, loadings=loadings)), loadings


def shown_texts(figure):
    texts = [text for legend in figure.legends for text in legend.get_texts()]
    texts += [*figure.texts, *(legend.get_title() for legend in figure.legends)]
    for ax in figure.axes:
        texts += [ax.title, *ax.texts]
        for axis in (ax.xaxis, ax.yaxis):
            low, high = sorted(axis.get_view_interval())
            ticks = [tick for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high]
            texts += [axis.label, axis.get_offset_text()]
            texts += [label for tick in ticks for label in (tick.label1, tick.label2)]
    return [text for text in texts if text.get_visible() and text.get_text()]


def assert_legible(figure):
    """No text leaves the page or covers another."""
    figure.draw_without_rendering()
    boxes = [(text.get_text(), text.get_window_extent()) for text in shown_texts(figure)]
    assert boxes
    for text, box in boxes:
        assert all(figure.bbox.contains(*corner) for corner in box.corners()), text
    extents = np.array([box.extents for _, box in boxes])
    reaches = (extents[:, None, :2] <= extents[None, :, 2:]).all(axis=-1)
    covered = np.argwhere(np.triu(reaches & reaches.T, 1))
    assert not [(boxes[i][0], boxes[j][0]) for i, j in covered]
    for legend in figure.legends:
        assert not legend.get_window_extent().count_overlaps([ax.bbox for ax in figure.axes])
