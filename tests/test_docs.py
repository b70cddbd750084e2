"""Run the Python blocks of each page from top to bottom, in an empty folder.

A block is left out if the line before it is ``<!-- not run: the reason -->``.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from matplotlib import pyplot

import xsupcp
from examples.made_up_study import write_study
from tests import datasets

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(<!-- not run: [^\n]+ -->\n+)?```python\n(.*?)^```$", re.M | re.S)
OUTSIDE_DATA = ["claus.mat", "dorrit.mat", "orl_faces", "studies/zohar.nc"]


def name(page):
    return page.name


def blocks(text):
    """The code to run, padded so that a traceback has the page's line numbers."""
    return [
        "\n" * text.count("\n", 0, match.start(2)) + match[2]
        for match in BLOCK.finditer(text)
        if not match[1]
    ]


def write_spectra(path):
    """The store that stands for the reader's own data."""
    made = xsupcp.simulate({"individual": 60, "emission": 30, "excitation": 8}, 2, 1)
    da = made.data.rename("intensity").assign_coords(
        emission=range(250, 550, 10),
        excitation=range(240, 320, 10),
        age=("individual", 50 + 10 * made.covariates.values[:, 0]),
        site=("individual", ["a", "b"] * 30),
    )
    da.chunk(individual=20).to_zarr(path, zarr_format=2)


def write_visits(path):
    """A table with the columns of the clinic's."""
    rng, ids = np.random.default_rng(0), np.arange(40).repeat(5)
    days = np.tile(400 * np.arange(5), 40) + rng.integers(300, size=200)
    labs = ["bili", "albumin", "alk.phos", "ast", "platelet", "protime", "chol"]
    logs = np.outer(rng.normal(size=40)[ids] * (1 + days / 2000), np.linspace(0.5, 1, 7))
    table = pd.DataFrame(np.exp(logs + rng.normal(0, 0.1, logs.shape)), columns=labs)
    table = table.assign(id=ids, day=days, trt=ids % 2, age=40 + ids * 7 % 23)
    table.assign(sex=np.where(ids % 3, "f", "m")).to_csv(path, index=False)


def write_field(path):
    """Winters on a grid with a coast."""
    made = xsupcp.simulate({"time": 50, "latitude": 6, "longitude": 8}, 2, 0, noise_variance=0.01)
    da = made.data.assign_coords(
        time=pd.date_range("1963", periods=50, freq="YS"),
        latitude=range(0, 60, 10),
        longitude=range(120, 200, 10),
    )
    da.where(da.longitude - da.latitude > 90).rename("sst").to_netcdf(path)


def write_time_lapse(path):
    """Photon counts of two dyes, in version 0.5 of OME-Zarr."""
    rng = np.random.default_rng(0)
    light = np.einsum("tr,cr,yr,xr->tcyx", *(0.2 + rng.random((n, 2)) for n in (24, 2, 6, 5)))
    axes = [{"name": "t", "unit": "second"}, {"name": "c"}]
    axes += [{"name": name, "unit": "micrometer"} for name in "zyx"]
    scale = {"type": "scale", "scale": [30, 1, 2, 0.65, 0.65]}
    image = {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": [scale]}]}
    group = zarr.create_group(path, attributes={"ome": {"version": "0.5", "multiscales": [image]}})
    counts = rng.poisson(100 * light[:, :, None]).astype("u2")
    group.create_array("0", shape=counts.shape, dtype=counts.dtype)[...] = counts


STAND_INS = {
    "cells.ome.zarr": write_time_lapse,
    "spectra.zarr": write_spectra,
    "pbcseq.csv": write_visits,
    "sst_ndjfm_anom.nc": write_field,
    "scans": lambda path: write_study(path.parent, n_samples=12),
}


def test_blocks_keep_their_lines_and_need_a_reason_to_be_left_out():
    text = "```python\na\n```\n<!-- not run: slow -->\n```python\nb\n```\n"
    text += "```sh\nc\n```\n<!-- not run -->\n```python\nd\n```\n"
    assert blocks(text) == ["\na\n", "\n" * 12 + "d\n"]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p.read_text("utf-8"))], ids=name)
def test_the_code_runs_and_writes_its_plots(page, tmp_path, monkeypatch):
    code = blocks(page.read_text("utf-8"))
    whole = "".join(code)
    for file in map(Path, OUTSIDE_DATA):
        if f'"{file.name}"' in whole:
            (tmp_path / file.name).symlink_to(datasets.locate(file).resolve())
    for file, write in STAND_INS.items():
        if f'"{file}"' in whole:
            write(tmp_path / file)
    monkeypatch.chdir(tmp_path)

    namespace = {"__name__": "__main__"}
    try:
        for block in code:
            exec(compile(block, page, "exec"), namespace)
    finally:
        pyplot.close("all")
    plots = set(re.findall(r'savefig\("(.+?\.png)"', whole))
    assert plots == {path.name for path in tmp_path.glob("*.png")}


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_and_paths_lead_to_files(page):
    text = page.read_text("utf-8")
    links = [page.parent / link for link in re.findall(r"\]\((?!https?:)([^)#]+)", text)]
    paths = [ROOT / path for path in re.findall(r"`((?:examples|tests|\.ci)/[\w./]+)`", text)]
    assert [path for path in links + paths if not path.exists()] == []


def test_the_api_page_has_every_public_name():
    shown = re.findall(r"^::: xsupcp\.(\S+)", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    assert {*xsupcp.__all__, *(f"eem.{name}" for name in xsupcp.eem.__all__)} <= set(shown)
