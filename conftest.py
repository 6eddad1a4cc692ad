"""How the tests run: compiled, and in parallel if `pytest` is given nothing to select."""

import os
from contextlib import suppress

import pytest

# Tests compare results to the last bit, so no kernel may switch paths in the middle of one.
os.environ.setdefault("SKAGGREGATE_COMPILE", "always")
# The arrays are small, and threads that wait for work would take the other workers' cores.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")  # the tests use no network

# Each worker imports and collects everything, so more would gain little.
MAX_WORKERS = 4


def runs_every_test(config):
    has_paths = config.args_source == pytest.Config.ArgsSource.ARGS
    return not (has_paths or config.option.keyword or config.getoption("lf", False))


@pytest.hookimpl(wrapper=True)
def pytest_cmdline_main(config):
    """Choose `-n auto` before pytest-xdist reads its options, unless the user has chosen."""
    can_start_workers = config.pluginmanager.has_plugin("xdist") and not is_worker(config)
    if can_start_workers and config.option.numprocesses is None and runs_every_test(config):
        config.option.numprocesses = "auto"
        config.option.maxprocesses = config.option.maxprocesses or MAX_WORKERS
        config.option.dist = "worksteal"
    return (yield)


def is_worker(config):
    return hasattr(config, "workerinput")


@pytest.fixture(scope="session", autouse=True)
def share_out_the_compiling(pytestconfig, tmp_path_factory):
    """Have each kernel compiled by one worker. The others then find it in the disk cache."""
    if not is_worker(pytestconfig) or not runs_every_test(pytestconfig):
        return
    from skaggregate._warming import JOBS

    shared_folder = tmp_path_factory.getbasetemp().parent
    for name, job in JOBS.items():
        try:
            (shared_folder / f"compiling-{name}").mkdir()
        except FileExistsError:
            continue
        with suppress(Exception):  # a broken job fails its own test, not all of them
            job()
