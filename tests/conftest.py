import inspect
import os

import pytest
import torch

# The problems are tiny, and the tests run in parallel processes.
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["HF_HUB_OFFLINE"] = "1"  # no test may download


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="for the tests marked 'device'")


@pytest.fixture
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture(autouse=True)
def _on_device(request, device):
    """A marked test that does not ask for ``device`` makes all its tensors there, in float64."""
    asks = (
        "device"
        in inspect.signature(getattr(request.node, "function", None) or (lambda: 0)).parameters
    )
    if device.type == "cpu" or asks or not request.node.get_closest_marker("device"):
        yield
    elif device.type == "mps":
        pytest.skip("MPS has no float64")
    else:
        with device:
            yield


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)
