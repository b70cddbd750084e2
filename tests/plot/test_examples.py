import re
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib.image import imread

from tests import datasets

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(script, *arguments, folder):
    command = [sys.executable, "-W", "error", EXAMPLES / script, *arguments]
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_the_quickstart_prints_the_model_and_leaves_only_its_plot(tmp_path):
    assert "-33,694.2" in run("quickstart.py", folder=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["loadings.png"]
    assert imread(tmp_path / "loadings.png").std() > 0


def test_the_amino_acids_give_the_papers_rank_and_table(tmp_path):
    output = run("amino_acids.py", datasets.locate("claus.mat"), folder=tmp_path)
    assert "RankSelection: rank 3" in output
    assert {"11734", "8514", "7638"} <= set(output.split())
    assert imread(tmp_path / "amino_acids.png").std() > 0


def test_dorrit_recovers_each_fluorophore(tmp_path):
    output = run("dorrit.py", datasets.locate("dorrit.mat"), folder=tmp_path)
    rows = {line.split()[0]: line.split()[1:] for line in output.splitlines() if line}
    for name in datasets.FLUOROPHORES:
        assert max(map(float, rows[name])) >= 0.975
    assert sorted(int(rows[c][0]) for c in "1234") == pytest.approx([283, 316, 330, 360], abs=1)
    assert imread(tmp_path / "dorrit.png").std() > 0


def test_kinetic_imputes_far_better_than_the_mean(tmp_path):
    output = run("kinetic.py", folder=tmp_path)
    errors = re.search(r"imputed +(\S+)\s+mean over samples +(\S+)", output)
    assert float(errors[1]) < float(errors[2]) / 10
    assert "\n0 cells are missing after" in output
    assert imread(tmp_path / "kinetic.png").std() > 0
