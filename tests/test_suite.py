"""The suite itself, on a machine that has a GPU and no other solver."""

import pytest

from tests.helpers import python


@pytest.mark.slow
def test_it_stays_on_the_cpu_and_skips_what_needs_another_solver():
    code = """
import sys, pytest
sys.modules.update(clarabel=None, pyscipopt=None)
sys.exit(pytest.main(["-q", "-p", "no:cacheprovider", *sys.argv[1:]]))
"""
    tests = (
        "tests/discrete/test_answers.py::test_every_combination_of_the_five[native]",
        "tests/solver/test_dispatch.py::test_without_the_kernel_or_pandas",
    )
    printed = python(code, *tests, JAX_PLATFORMS="cuda", CI="")
    assert "clarabel is not installed" in printed
    assert "1 passed" in printed
