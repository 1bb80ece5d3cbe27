import gc
import os

import jax
import pytest

import factorqp_jax as fq
from benchmarks import families
from factorqp_jax.kernel import library

# The suite runs on the CPU on every machine, and `.ci/gpu` tests an accelerator. Otherwise each
# worker would claim most of a GPU's memory. The variable is for the processes that tests start.
os.environ["JAX_PLATFORMS"] = "cpu"
jax.config.update("jax_platforms", "cpu")
# The tests' time is nearly all compilation, which these flags cut to a fraction. Tests that use
# `helpers.optimised`, a part of `.ci/run`, the notebooks and the benchmarks run without them.
FLAGS = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    FLAGS += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", FLAGS)
# Tracing makes many short-lived objects, and records a deep stack for each operation.
gc.set_threshold(100_000, 20, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


# Tests import these where they use them, and are skipped without them.
OPTIONAL = {"clarabel", "equinox", "flatbuffers", "flax", "matplotlib", "pyscipopt", "sklearn"}


def lacking(reason):
    """Skips a test, except in CI, where nothing may be missing."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except ImportError as error:
        cause = error.__cause__ if isinstance(error.__cause__, ImportError) else error
        if (package := (cause.name or "").partition(".")[0]) not in OPTIONAL:
            raise
        lacking(f"{package} is not installed")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Marks the tests that run on the kernel, which `.ci/run` repeats on its other builds."""
    for item in items:
        given = item.callspec.params if hasattr(item, "callspec") else {}
        if given.get("backend") == "native" or "needs_kernel" in item.fixturenames:
            item.add_marker(pytest.mark.kernel)


@pytest.fixture
def needs_kernel():
    if obstacle := library.obstacle():
        lacking(obstacle)


@pytest.fixture(params=["native", "jax"])
def backend(request):
    if request.param == "native":
        request.getfixturevalue("needs_kernel")
    return request.param


@pytest.fixture
def options(backend):
    return fq.Options(backend=backend)


@pytest.fixture(scope="session")
def data():
    folder = families.data_folder()
    if folder is None:
        pytest.skip("FACTORQP_DATA does not name the folder of real data")
    return folder


@pytest.fixture(scope="session")
def real(data):
    return families.real_model(data)


@pytest.fixture
def compilations():
    """A list that grows by one for each compilation."""
    seen, listening = [], [True]

    def listen(event, *_, **__):
        if listening and event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    listening.clear()


@pytest.fixture(autouse=True, scope="module")
def free_compiled_programs():
    """Each program holds memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()


@pytest.fixture
def either_twin(backend, monkeypatch):
    """For routines that take no options: the kernel's twin, and then JAX's."""
    if backend == "jax":
        monkeypatch.setattr(library, "obstacle", lambda: "turned off by a test")
