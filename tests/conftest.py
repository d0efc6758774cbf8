import os

import pytest
import torch

# The problems are tiny, and the tests run in parallel processes.
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["HF_HUB_OFFLINE"] = "1"  # no test may download


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)
