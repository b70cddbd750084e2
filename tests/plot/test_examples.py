import subprocess
import sys
from pathlib import Path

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
