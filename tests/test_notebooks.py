"""The notebooks run from top to bottom, and what they print bears out their prose."""

import re
from pathlib import Path

import nbformat
import pytest
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).resolve().parents[1] / "notebooks").glob("*.ipynb"))


@pytest.fixture
def run(real_data, tmp_path, monkeypatch):
    """Return a function that runs a notebook in an empty folder and gives what it printed."""
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)

    def run(name, data=None):
        if data:
            monkeypatch.setenv("TORCHCP_DATA", str(real_data(data).parent))
        notebook = nbformat.read(NOTEBOOKS[0].with_stem(name), as_version=4)
        client = NotebookClient(notebook, timeout=600, startup_timeout=300)
        # With no folder to search, "python3" can only be this interpreter's own kernel.
        client.create_kernel_manager().kernel_spec_manager = KernelSpecManager(kernel_dirs=[])
        client.execute(cwd=str(tmp_path), cleanup_kc=True)
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        assert any("image/png" in output.get("data", {}) for output in outputs)
        return "".join(output.text for output in outputs if output.get("name") == "stdout")

    return run


def numbers(pattern, printed):
    return [float(number) for number in re.search(pattern, printed, re.DOTALL).groups()]


def test_how_constraints_spread(run):
    (ari,) = numbers(r"ARI (\S+)", run("how_constraints_spread"))
    assert ari > 0.8


def test_clustering_photographs(run):
    printed = run("clustering_photographs", "scene8")
    alone, with_pairs = numbers(r"ARI (\S+).*ARI (\S+)", printed)
    assert with_pairs > alone > 0.6


def test_asking_questions(run):
    printed = run("asking_questions")
    alone, random, chosen = numbers(r"ARI (\S+).*Random.*?ARI (\S+).*?ARI (\S+)", printed)
    assert chosen > max(alone, random, 0.9)
    assert "The same next questions: True" in printed


def test_text_image_retrieval(run):
    printed = run("text_image_retrieval", "wikipedia")
    for model in ("CrossModalRetriever", "RetrievalTask"):
        text_query, image_query = numbers(rf"{model} +(\S+) +(\S+)", printed)
        assert text_query > 0.24
        assert image_query > 0.31


def test_names_and_feedback(run):
    printed = run("names_and_feedback", "pascal_sentences")
    nearest, spread = numbers(r"nearest name (\S+).*propagation (\S+)", printed)
    before, after = numbers(r"Before: (\d+).*After: (\d+)", printed)
    assert spread > nearest
    assert after > before + 5


def test_training_from_pixels(run):
    printed = run("training_from_pixels")
    plain, propagated = numbers(r"alone: (\S+)\. .*loss: (\S+)\.\n", printed)
    first, last = numbers(r"Pseudo-labels: (\S+) at first, (\S+)", printed)
    assert propagated > plain + 0.05
    assert last > first


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_has_a_test_no_outputs_and_sound_links(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert f"test_{path.stem}" in globals()
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)
    prose = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    links = re.findall(r"\]\(([^)#]+)", prose)
    assert [link for link in links if not (path.parent / link).exists()] == []
