"""The disk cache of compiled code, and when a kernel leaves plain Python for it."""

import errno
import importlib
import logging
import os
import subprocess
import sys
import tempfile
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numba
import pytest

from skaggregate import OnlineExpertAggregator
from skaggregate._engine import cache, jit
from skaggregate._engine.jit import Budget

PROBE = """
from joblib import Parallel, delayed
from numba.core import event
from skaggregate import OnlineExpertAggregator

def count_compilations():
    with event.install_recorder("numba:compile") as recorder:
        OnlineExpertAggregator().fit([[1.0, 2.0]], [1.0]).predict([[1.0, 2.0]])
    return len(recorder.buffer)

print(count_compilations(), *Parallel(2)(delayed(count_compilations)() for _ in range(2)))
"""


def test_a_new_process_and_joblib_workers_compile_nothing():
    OnlineExpertAggregator().fit([[1.0, 2.0]], [1.0])
    result = subprocess.run(
        [sys.executable, "-c", PROBE], capture_output=True, text=True, check=True
    )
    assert result.stdout.split() == ["0", "0", "0"]


@pytest.mark.skipif(os.name == "nt", reason="relies on POSIX paths")
def test_kernels_run_where_no_cache_can_be_written(tmp_path, monkeypatch):
    # Files in the folders' places block even root, whom permissions do not.
    (tmp_path / "__pycache__").touch()
    (tmp_path / "home").touch()
    (tmp_path / "locked.py").write_text("def double(x):\n    return 2 * x\n")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("SKAGGREGATE_COMPILE", "always")
    monkeypatch.syspath_prepend(tmp_path)
    compiled = jit.compile_entry(__import__("locked").double)
    assert compiled(21.0) == 42
    assert compiled.compiled.stats.cache_path is None


@pytest.mark.parametrize(
    ("edited", "stale"),
    [
        ("_engine/vector.py", {"_engine.loop", "_high.deep.loop"}),
        ("rules/_care.py", {"_engine.loop", "_high.deep.loop"}),
        ("_high/other/part.py", {"_high.deep.loop"}),
        ("plot/_loss.py", set()),
    ],
)
def test_an_edit_renames_the_cache_of_the_kernels_that_could_call_it(
    tmp_path, monkeypatch, edited, stale
):
    def digests():
        modules = "_engine.loop", "_high.deep.loop"
        return {name: cache.digest_sources.__wrapped__(f"skaggregate.{name}") for name in modules}

    monkeypatch.setattr(cache, "__file__", str(tmp_path / "_engine" / "cache.py"))
    monkeypatch.setattr(cache, "_digest_folder", cache._digest_folder.__wrapped__)
    (tmp_path / edited).parent.mkdir(parents=True)
    (tmp_path / edited).write_text("before")
    before = digests()
    (tmp_path / edited).write_text("after")
    assert {name for name, digest in digests().items() if digest != before[name]} == stale


SOURCE = "def double(x):\n    return 2 * x\n"
LONG = 1e12  # steps of work


@pytest.fixture
def new_entry(tmp_path, monkeypatch, caplog):
    """Makes an entry as a new process would, with its cache in tmp_path."""
    (tmp_path / "doubling.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "doubling", raising=False)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setenv("SKAGGREGATE_COMPILE", "auto")
    caplog.set_level(logging.INFO, "skaggregate")
    return lambda patience=1: jit.compile_entry(
        importlib.import_module("doubling").double, budget=Budget(patience)
    )


def n_compilations(caplog):
    return sum(message.startswith("Compiling doubling.double") for message in caplog.messages)


def test_short_work_is_plain_and_long_work_compiles_for_good(new_entry, caplog):
    entry = new_entry()
    assert (entry.run(100, 1.0), entry.compiled, caplog.messages) == (2, None, [])
    assert entry.run(LONG, 2.0) == 4
    assert entry.run(0, 3.0) == 6
    assert entry.compiled.signatures
    assert n_compilations(caplog) == 1


def test_cached_code_is_used_at_once(new_entry, caplog):
    new_entry().run(LONG, 1.0)
    later = new_entry()
    assert later.run(0, 1.0) == 2
    assert later.compiled
    assert n_compilations(caplog) == 1


def test_many_short_calls_add_up_in_any_thread(new_entry, caplog, monkeypatch):
    ticks = iter(range(10**6))
    monkeypatch.setattr("skaggregate._engine.jit.time.thread_time", lambda: next(ticks))
    entry = new_entry(patience=50)
    assert entry(1.0) == 2
    assert not entry.compiled
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(entry, map(float, range(200)))) == list(range(0, 400, 2))
    assert entry.compiled
    assert n_compilations(caplog) == 1


def test_the_environment_forces_either_path(new_entry, monkeypatch):
    for mode, steps in [("always", 0), ("never", LONG)]:
        monkeypatch.setenv("SKAGGREGATE_COMPILE", mode)
        entry = new_entry()
        assert entry.run(steps, 1.0) == 2
        assert bool(entry.compiled) == (mode == "always")
    monkeypatch.setenv("SKAGGREGATE_COMPILE", "yes")
    with pytest.raises(ValueError, match=r"SKAGGREGATE_COMPILE must be one of .* got 'yes'"):
        new_entry()(1.0)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[: len(data) // 2], lambda data: bytes(len(data))],
    ids=["empty", "cut short", "zeros"],
)
def test_a_damaged_file_is_replaced(new_entry, tmp_path, caplog, suffix, damage):
    new_entry().run(LONG, 1.0)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    entry = new_entry()
    assert (entry.run(0, 1.0), entry.compiled) == (2, None)
    assert entry.run(LONG, 1.0) == 2
    assert new_entry().run(LONG, 1.0) == 2
    assert n_compilations(caplog) == 2


def fail_with(code):
    def fail(*args, **options):
        raise OSError(code, os.strerror(code))

    return fail


def test_a_full_disk_is_only_logged(new_entry, monkeypatch, caplog):
    entry = new_entry()
    monkeypatch.setattr(os, "replace", fail_with(errno.ENOSPC))
    assert entry.run(LONG, 1.0) == 2
    assert "Could not cache" in caplog.text


def test_a_cache_is_read_from_a_folder_that_cannot_be_written(new_entry, monkeypatch, caplog):
    new_entry().run(LONG, 1.0)
    monkeypatch.setattr(tempfile, "TemporaryFile", fail_with(errno.EROFS))
    assert new_entry().run(LONG, 1.0) == 2
    assert n_compilations(caplog) == 1


@pytest.mark.skipif(os.name == "nt", reason="relies on POSIX paths")
def test_kernels_run_from_a_zip_with_no_writable_home(new_entry, tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "code.zip", "w") as archive:
        archive.writestr("doubling.py", SOURCE)
    (tmp_path / "home").touch()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.syspath_prepend(tmp_path / "code.zip")
    entry = new_entry()
    assert "code.zip" in entry.function.__code__.co_filename
    assert entry.run(LONG, 1.0) == 2
