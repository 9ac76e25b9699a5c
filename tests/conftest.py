import os
from importlib.util import find_spec

import matplotlib
import pytest
import torch
from hypothesis import Phase, settings
from matplotlib import pyplot

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    phases=[Phase.generate],
    derandomize=True,
    deadline=None,
    max_examples=12,
    database=None,
)
settings.load_profile("seeded")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)

collect_ignore = [] if find_spec("sbibm") else ["tasks", "benchmark"]


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    """A fixed seed, and a scratch folder for sbi's logs."""
    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")
