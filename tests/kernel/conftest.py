import pytest


@pytest.fixture(params=["native"])
def backend(request, needs_kernel):
    """So that no test here passes on the JAX engine."""
    return request.param
