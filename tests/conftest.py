import os
import sys

import pytest
import torch
from hypothesis import settings

# Tests run side by side, and so do the processes that they start.
os.environ.setdefault("OMP_NUM_THREADS", "1")
torch.set_num_threads(1)

if sys.platform == "win32":
    os.environ.setdefault(
        "PYTHONUTF8", "1"
    )  # For the tests' own files and pipes, in the processes that start.
    # These send signals, kill process groups or limit the sizes of files, none of which Windows can.
    collect_ignore = [f"runs/test_{name}.py" for name in ("launch", "resuming", "several_ranks", "slurm")]
    collect_ignore += [f"training/test_{name}.py" for name in ("shards", "stock_ranks")]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--no-fork", action="store_true", help="start ranks afresh, as on a machine with a GPU")


def pytest_configure(config):
    if config.getoption("--no-fork"):
        from lightning_mfg.runs import launch

        launch.can_fork = lambda: False


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem():
    """Of a test that is marked `quick_cases`, all cases but the named ones are `thorough`."""
    cases = yield
    if isinstance(cases, list) and cases and (mark := cases[0].get_closest_marker("quick_cases")):
        if unknown := set(mark.args) - {case.callspec.id for case in cases}:
            raise pytest.UsageError(f"{cases[0].originalname} has no cases {sorted(unknown)}")
        for case in cases:
            if case.callspec.id not in mark.args:
                case.add_marker("thorough")
    return cases


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
    yield
    os.environ.pop("PL_GLOBAL_SEED", None)  # Lightning's seed_everything leaves it.
