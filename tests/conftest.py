import jax
import pytest
from hypothesis import HealthCheck, settings

import pl_wirecut as wc

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)  # tests compile much and run little

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--on-devices",
        action="store_true",
        help="make fast_simulation=False the default, so that every circuit reaches its device",
    )


@pytest.fixture(autouse=True)
def default_executor(request, monkeypatch):
    if request.config.getoption("--on-devices"):
        if request.node.get_closest_marker("built_in"):
            pytest.skip("only for the built-in simulator")
        monkeypatch.setitem(wc.cut_circuit.tape_transform.__kwdefaults__, "fast_simulation", False)
