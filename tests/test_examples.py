"""Run each example, and each study at its smallest size."""

import io
import os
import re
import runpy
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.image import imread

from tests import datasets

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(script, *arguments, folder):
    """As from the command line, but in this process, which has the imports already."""
    path = EXAMPLES / script
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        patch.chdir(folder)
        patch.syspath_prepend(path.parent)
        patch.setattr(sys, "argv", [str(each) for each in (path, *arguments)])
        with redirect_stdout(io.StringIO()) as output:
            runpy.run_path(str(path), run_name="__main__")
    pyplot.close("all")
    return output.getvalue()


def run_in_new_process(script, *arguments, folder):
    command = [sys.executable, "-W", "error", EXAMPLES / script, *arguments]
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


def row(output, title):
    """The first number in each cell of a row of a Markdown table."""
    cells = re.search(rf"^\| {title} \|(.*)\|$", output, re.M)[1].split("|")
    return [float(cell.split()[0].rstrip("%")) for cell in cells if cell.strip()]


@pytest.fixture
def load(monkeypatch):
    """The names in a script whose smallest run would be slow."""
    monkeypatch.syspath_prepend(EXAMPLES / "paper")
    monkeypatch.syspath_prepend(EXAMPLES / "benchmarks")
    return lambda script: runpy.run_path(str(EXAMPLES / script))


@pytest.fixture
def small_faces(faces, monkeypatch):
    """The folder of the faces, of which the scripts get every fourth row and column."""
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr("reference_data.faces", lambda folder: faces[:, ::4, ::4].copy())
    return datasets.locate("orl_faces")


def test_the_quickstart_prints_the_model_and_leaves_only_its_plot(tmp_path):
    output = run_in_new_process("quickstart.py", folder=tmp_path)
    assert "by replication in halves" in output
    found = re.findall(r"against corn, at (\d+) nm: \S+ \((\S+) to (\S+)\)", output)
    red, lower, upper = map(int, found[0])
    assert 650 < red < 690  # where chlorophyll absorbs
    assert lower < -2000 < upper < 0
    assert "resamples by field" in output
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


def test_the_cluster_removes_the_noise_and_leaves_no_files(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    # Its workers are threads here. tests/workflows/test_failures.py has them as processes.
    options = {"processes": False, "protocol": "tcp://", "scheduler_kwargs": {"dashboard": False}}
    monkeypatch.setattr(distributed, "LocalCluster", partial(distributed.LocalCluster, **options))
    output = run("cluster.py", folder=tmp_path)
    errors = re.search(r"data: (\S+)\s+reconstruction: (\S+)", output)
    assert float(errors[2]) < float(errors[1]) / 100
    assert list(tmp_path.iterdir()) == []


def test_the_accuracy_study_sets_each_method_beside_the_paper(tmp_path):
    options = ["--settings", "2", "--runs", "1"]
    output = run_in_new_process("paper/accuracy.py", *options, folder=tmp_path)
    supcp, published, cp, _, supsvd, _ = row(output, "SE")
    assert published == 42.45
    assert supcp < min(cp, supsvd)


def test_the_face_study_gains_with_the_rank_and_draws_its_plots(small_faces, tmp_path):
    options = ["--ranks", "1", "2", "--rank", "2"]
    output = run("paper/faces.py", small_faces, *options, folder=tmp_path)
    assert min(row(output, "2")) > max(row(output, "1"))
    assert imread(tmp_path / "faces" / "faces_generated.png").std() > 0


def test_the_rank_study_finds_the_rank_of_a_clear_case(load):
    script = load("paper/rank_selection.py")
    rows = script["run"]("1", 2, 0)
    assert [each["error"] for each in rows] == [0, 0, 0]


def test_the_initialization_study_reaches_the_true_start_of_a_clear_case(load):
    script = load("paper/initialization.py")
    summary = script["summarise"](pd.DataFrame(script["run"]("table", 0, False)), ("", ""))
    assert "2 of 2 (100%)" in summary


def test_the_speed_benchmark_races_three_tools(tmp_path):
    options = ["--cases", "amino", "--amino", datasets.locate("claus.mat"), "--seeds", "1"]
    output = run("benchmarks/speed.py", *options, folder=tmp_path)
    tools = re.findall(r"^\| amino \| (\w+) \| \S+ \| 1/1 ", output, re.M)
    assert tools == ["xsupcp", "TensorLy", "pyttb"]


@pytest.mark.skipif(sys.platform != "linux", reason="it reads its peak memory from /proc")
def test_the_scale_benchmark_recovers_the_truth_and_deletes_its_store(load, tmp_path, monkeypatch):
    assert load("benchmarks/scale.py")["apart"](os.getpid) != os.getpid()
    # Each measurement would have such a process, whose imports take longer than its work.
    monkeypatch.setattr("concurrent.futures.ProcessPoolExecutor", lambda *_: ThreadPoolExecutor(1))
    options = ["--cases", "gaps", "--gib", "0.02", "--sums", "1"]
    output = run("benchmarks/scale.py", ".", *options, folder=tmp_path)
    assert float(re.search(r"least congruence ([\d.]+)", output)[1]) > 0.99
    assert list(tmp_path.iterdir()) == []


def test_the_benchmark_of_images(small_faces, tmp_path):
    arguments = [small_faces, ".", "--cases", "ridge", "--ranks", "3"]
    output = run("benchmarks/images.py", *arguments, folder=tmp_path)
    assert float(re.search(r", cancellation ([\d.]+)", output)[1]) < 3


def test_the_inference_benchmark_covers_most_covariates(tmp_path):
    output = run("benchmarks/inference.py", "--runs", "1", folder=tmp_path)
    assert row(output, "6 covariates")[0] > 80


def test_the_fluorescence_example_goes_from_files_to_an_export(load, tmp_path, monkeypatch):
    write_study = partial(load("made_up_study.py")["write_study"], n_samples=6)
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.setattr("made_up_study.write_study", write_study)
    output = run("fluorescence.py", "--rank", "3", folder=tmp_path)
    assert all(site in output for site in ("river", "estuary", "harbour"))
    written = {path.name for path in tmp_path.iterdir()}
    assert written == {"samples.png", "components.png", "openfluor.txt"}


@pytest.mark.skipif(sys.platform != "linux", reason="it reads its peak memory from /proc")
def test_the_benchmark_of_many_files(load, tmp_path):
    (file := tmp_path / "a.csv").write_text(",250,260\n400,1,2\n410,3,4\n")
    assert load("benchmarks/many_files.py")["convert"]([file], tmp_path / "a.zarr")["peak GiB"] > 0


def test_the_benchmark_of_effects(load, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["effects.py", "--studies", "2", "--ranks", "3"])
    load("benchmarks/effects.py")
    assert float(capsys.readouterr().out.split()[-2].rstrip("%")) > 85


def test_the_benchmark_of_prediction(load):
    cells = load("benchmarks/prediction.py")["simulation"]((200, (6, 5), 2, 2.0, 2.0, 3), 1)
    assert float(cells[5]) < 0.2


def test_the_benchmarks_of_significance_and_of_the_bootstrap(load, capsys):
    script = load("benchmarks/significance.py")
    script["report"]("power", script["CASES"]["power: clear components"], 2)
    assert row(capsys.readouterr().out, "power")[3] > 50
    script = load("benchmarks/bootstrap.py")
    for case in ("clear components", "150 months with memory 0.5"):
        assert script["run"](0, script["CASES"][case])[0] > 0.8


@pytest.mark.filterwarnings("ignore::xsupcp.DegeneracyWarning")
def test_the_missing_benchmark_measures_both_tools(load):
    script = load("benchmarks/missing.py")
    masked = script["masked"]((100, 10, 10), 0.3, 0)
    assert 0 < masked["xsupcp error"] < masked["TensorLy error"]
    positive = script["non_negative"]((40, 12, 12), 0)
    # With so little noise, the likelihood and least squares have nearly the same optimum.
    assert positive["xsupcp error"] == pytest.approx(positive["HALS error"], rel=0.01)


def test_the_benchmark_of_faint_components(tmp_path):
    arguments = ["--samples", "1000", "--multiples", "3", "--runs", "1"]
    assert row(run("benchmarks/faint.py", *arguments, folder=tmp_path), "1000")[:2] == [3, 2]


def test_the_benchmark_of_real_studies(tmp_path):
    output = run(
        "benchmarks/studies.py", tmp_path, "--studies", "serology", "--seeds", "1", folder=tmp_path
    )
    assert 2 <= row(output, "serology")[0] <= 4
