"""What the benchmarks time and say, and how `.ci/gpu` reports. `.ci/run` runs its parts."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import factorqp_jax as fq
from benchmarks import jobs, timing
from benchmarks.device import __main__ as command
from benchmarks.device import checks, targets
from benchmarks.device.machine import Machine
from benchmarks.families import as_model


def test_a_whole_job_solves_different_scenarios_and_checks_them(monkeypatch):
    monkeypatch.setattr(jobs, "_BATCH", 4)
    seen = []

    def solve(*arrays):
        seen.extend(np.asarray(arrays[0])[:, 0, 0])
        return fq.min_variance(as_model(arrays)).weights

    jobs._job(solve, 12, np.float64)
    assert len(set(seen)) == len(seen) == 12
    with pytest.raises(AssertionError, match="optimality conditions are off"):
        jobs._job(lambda *arrays: solve(*arrays)[::-1], 4, np.float64)


def test_beside_an_accelerator_a_time_says_where_it_was_spent(monkeypatch):
    runs = {"ours": lambda: jax.numpy.ones(2), "peer": lambda: np.ones(2)}
    best = timing.race({name: timing.Contender(run, 2) for name, run in runs.items()}, 2)
    assert " on " not in timing.micro(best["ours"])
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    cells = timing.goal("a case", *best.values())[1:3]
    assert [cell.split(" on ")[1] for cell in cells] == ["cpu:0", "cpu"]


def test_the_checks_go_on_after_a_failure():
    def timed_but_wrong():
        yield checks.Row("times", checks.NOTE)
        checks.within(1e-3, {"NumPy": [0.0, np.nan]})

    def inapplicable():
        raise checks.Skipped("no such device")

    rows = list(checks.run({"a": timed_but_wrong, "b": inapplicable, "c": lambda: "fine"}))
    assert [row.verdict for row in rows] == ["note", "FAILED", "skipped", "right"]
    assert rows[1].detail == "AssertionError: off NumPy by nan, where 1e-03 is allowed"


def test_a_part_that_crashes_or_hangs_is_a_failure(monkeypatch, capsys):
    assert command.run_part("jobs", True, 0.01)[-1].verdict == "FAILED"
    monkeypatch.setenv("JAX_PLATFORMS", "no_such_device")
    assert command.main(["placement", "speed"]) == 1
    assert capsys.readouterr().out.count("its process ended with status 1") == 2


@pytest.mark.parametrize(
    ("platform", "kind", "ours", "plain", "verdicts"),
    [
        ("gpu", "NVIDIA H100 80GB HBM3", 0.5e-6, 1e-6, ["note", "note"]),
        ("gpu", "NVIDIA H100 80GB HBM3", 2e-6, 4e-6, ["FAILED", "note"]),
        ("gpu", "NVIDIA H200", 0.5e-6, 0.4e-6, ["note", "FAILED"]),
        ("gpu", "Tesla T4", 6e-6, 5e-6, ["note", "note"]),
        ("cpu", "cpu", 1e-4, 1e-5, ["skipped"]),
    ],
)
def test_only_a_floor_that_an_h100_misses_is_a_failure(platform, kind, ours, plain, verdicts):
    machine = Machine(SimpleNamespace(platform=platform, device_kind=kind), None, small=False)
    assert [row.verdict for row in targets.judge(machine, ours, plain)] == verdicts
