"""What crosses from Python to the kernel."""

import shutil
from typing import NamedTuple

import jax.numpy as jnp
import pytest

from factorqp_jax.kernel import build_header
from factorqp_jax.solver import dispatch
from factorqp_jax.solver.curves import Barrier
from factorqp_jax.status import Cause
from tests.helpers import plain_problem


class Entropy(NamedTuple):
    weight: jnp.ndarray
    interior = True


def test_a_curve_without_a_twin_is_an_error(backend):
    problem, control = plain_problem(5, 2)
    weight = jnp.full(1, 1e-3)
    assert dispatch.solve(problem._replace(curves=(Barrier(weight),)), control, backend).cause == 0
    with pytest.raises(Exception, match=r"no twin of Entropy\.weight"):
        int(dispatch.solve(problem._replace(curves=(Entropy(weight),)), control, backend).cause)


def test_an_operand_of_another_type_is_an_error(backend):
    problem, control = plain_problem(5, 2)
    with pytest.raises(Exception, match="tol has another type"):
        int(dispatch.solve(problem, control._replace(tol=jnp.float32(1e-5)), backend).cause)


def test_a_change_in_any_folder_changes_the_hash(tmp_path, monkeypatch):
    shutil.copytree(build_header._HERE / "src", tmp_path / "src")
    shared = build_header._shared()
    monkeypatch.setattr(build_header, "_shared", lambda: shared)
    monkeypatch.setattr(build_header, "_HERE", tmp_path)
    hashes = [build_header.source_hash()]
    for path in tmp_path.glob("src/*/*"):
        path.write_text(path.read_text() + "\n")
        hashes.append(build_header.source_hash())
    assert len(set(hashes)) == len(hashes) > 40


def test_the_header_has_every_cause():
    header = build_header._shared()
    for cause in Cause:
        assert f"k{cause.name.title().replace('_', '')} = {cause.value}," in header
