"""The first cell of each notebook, as on Colab: beside a clone, with nothing installed."""

import importlib.metadata
import json
import subprocess

import pytest

from tests.helpers import ROOT


@pytest.mark.parametrize("notebook", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_the_clone_is_installed_by_its_path(notebook, tmp_path, monkeypatch):
    clone, calls = tmp_path / "factorqp_jax", []
    (clone / "factorqp_jax").mkdir(parents=True)
    (clone / "pyproject.toml").touch()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(importlib.metadata, "distributions", list)
    monkeypatch.setattr(subprocess, "check_call", calls.append)
    cells = json.loads(notebook.read_text("utf-8"))["cells"]
    source = "".join(next(cell for cell in cells if cell["cell_type"] == "code")["source"])
    exec(source.replace('CLONE = ".."', 'CLONE = "factorqp_jax"'), {})
    assert [call[-1] for call in calls] == [f"{clone.resolve()}[notebooks]"]
