import os
import sys
from pathlib import Path

import nbclient
import nbformat

import xsupcp

KEEP_OPEN = "%config InlineBackend.close_figures = False\n"
# Each cell, and the pictures that it shows.
CELLS = {
    "import xsupcp": 0,
    "s = xsupcp.simulate((20, 4), 1, 1); m = s.data.supcp.fit(s.covariates, rank=1)": 0,
    "m.plot.loadings()": 1,
    "fig = m.plot.loadings()": 1,
    "fig": 1,
    "m.plot.loadings();": 1,
    "from matplotlib import pyplot; assert m.plot.loadings() is pyplot.gcf(); pyplot.show()": 1,
    KEEP_OPEN + "m.plot.loadings()": 1,
    "assert len(pyplot.get_fignums()) == 1": 0,
}


def test_a_notebook_shows_each_plot_once(monkeypatch, tmp_path):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.setenv("PYTHONPATH", str(Path(xsupcp.__file__).parents[1]), prepend=os.pathsep)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in CELLS])
    nbclient.NotebookClient(notebook, kernel_name="python3", timeout=120).execute()
    shown = {
        cell.source: sum("image/png" in output.get("data", {}) for output in cell.outputs)
        for cell in notebook.cells
    }
    assert shown == CELLS
    assert not [
        out for cell in notebook.cells for out in cell.outputs if "Error" in str(out.get("text"))
    ]
