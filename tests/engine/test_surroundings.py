"""Compiling under a Numba that has changed, with a person watching, and beside the round loop."""

import importlib
import io
import logging
import math
import os
import subprocess
import sys
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from numba.core import caching, cpu, dispatcher

from skaggregate import OnlineExpertAggregator
from skaggregate._engine import cache, combine, jit, loop
from skaggregate._engine.jit import Budget
from skaggregate.rules._names import RULES

SOURCE = """
from skaggregate._engine.jit import inner, macro

@inner()
def add(x, y):
    return x + y

@macro
def twice(x):
    return add(x, x)

def double(x):
    return twice(x)

def triple(x):
    return 3 * x
"""


@pytest.fixture
def new_entry(tmp_path, monkeypatch):
    (tmp_path / "arithmetic.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("SKAGGREGATE_COMPILE", "always")
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")

    def make(name="double"):
        sys.modules.pop("arithmetic", None)
        return jit.compile_entry(getattr(importlib.import_module("arithmetic"), name))

    return make


def rename_index(patch):
    original = caching.IndexDataCacheFile.__init__

    def without_index(self, *args, **options):
        original(self, *args, **options)
        del self._index_path

    patch.setattr(caching.IndexDataCacheFile, "__init__", without_index)


def without_option(name):
    owner = next(cls for cls in cpu.CPUTargetOptions.__mro__ if name in vars(cls))
    return lambda patch: patch.delattr(owner, name)


LOSSES = {
    "module": lambda patch: patch.setitem(sys.modules, "numba.core.caching", None),
    "FunctionCache": lambda patch: patch.delattr(caching, "FunctionCache"),
    "CompileResultCacheImpl": lambda patch: patch.delattr(caching, "CompileResultCacheImpl"),
    "_locator_classes": lambda patch: patch.delattr(caching.CacheImpl, "_locator_classes"),
    "_impl_class": lambda patch: patch.delattr(caching.FunctionCache, "_impl_class"),
    "load_overload": lambda patch: patch.delattr(caching.Cache, "load_overload"),
    "_index_path": rename_index,
    "targetoptions": lambda patch: patch.delattr(jit._Macro, "targetoptions"),
    **{
        name: without_option(name)
        for name in ("_nrt", "no_cfunc_wrapper", "no_cpython_wrapper", "forceinline")
    },
}


@pytest.mark.parametrize("name", LOSSES)
def test_a_private_name_that_goes_missing_costs_only_the_cache(new_entry, monkeypatch, name):
    assert new_entry("triple")(1.0) == 3  # Numba's own imports are now done
    LOSSES[name](monkeypatch)
    for _ in range(2):
        double = new_entry()
        assert double(21.0) == 42
        assert double.compiled


WITHOUT_LOCATORS = """
from numba.core import caching
del caching.CacheImpl._locator_classes
from skaggregate import OnlineExpertAggregator
print(OnlineExpertAggregator().fit([[1.0, 1.0]], [1.0]).predict([[1.0, 3.0]]))
"""


def test_importing_needs_no_private_name():
    settings = os.environ | {"SKAGGREGATE_COMPILE": "auto"}
    output = subprocess.check_output([sys.executable, "-c", WITHOUT_LOCATORS], env=settings)
    assert output.split() == [b"[2.]"]


def test_what_cannot_be_compiled_runs_as_plain_python(new_entry, monkeypatch, caplog):
    monkeypatch.delattr(dispatcher.Dispatcher, "compile")
    double = new_entry()
    assert [double(1.0), double(2.0)] == [2, 4]
    assert caplog.text.count("runs as plain Python") == 1


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def count_notices(new_entry, monkeypatch):
    def count(stderr):
        monkeypatch.setattr(cache._NOTICE, "last_compiled", -math.inf)
        monkeypatch.setattr(sys, "stderr", stderr)
        new_entry("double")(1.0)
        new_entry("triple")(1.0)
        return stderr.getvalue().count("is compiling")

    return count


def test_a_person_at_a_terminal_is_told_once(count_notices):
    assert count_notices(Terminal()) == 1
    assert count_notices(Terminal()) == 0  # it was in the cache


def test_a_person_in_a_notebook_is_told(count_notices, monkeypatch):
    shell = SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    assert count_notices(io.StringIO()) == 1


def test_a_log_file_is_not_told(count_notices):
    assert count_notices(io.StringIO()) == 0


def test_the_logger_silences_the_notice(count_notices, caplog):
    caplog.set_level(logging.WARNING, "skaggregate")
    assert count_notices(Terminal()) == 0


@pytest.mark.parametrize("loss", ["squared_error", "brier"])
def test_nothing_runs_as_plain_python_once_the_loop_is_compiled(monkeypatch, loss):
    def run_plain(function, args, run=jit.run_plain):
        plain_calls.append(function.__name__)
        return run(function, args)

    plain_calls = []
    kernels = RULES["meta-care"]._kernels
    for kernel in (kernels.weigh, kernels.log_weights, combine.normalise):
        monkeypatch.setattr(kernel.entry, "compiled", None)
        monkeypatch.setattr(kernel.entry, "_looked_on_disk", True)
        monkeypatch.setattr(kernel.entry, "budget", Budget(patience=math.inf))
    monkeypatch.setenv("SKAGGREGATE_COMPILE", "auto")
    monkeypatch.setattr(loop, "_entry", loop._entry.__wrapped__)
    monkeypatch.setattr(loop, "Budget", lambda patience: Budget(patience=0.0))
    monkeypatch.setattr(jit, "run_plain", run_plain)

    X = np.random.default_rng(0).random((10, 3))
    y = np.arange(10) % 2
    OnlineExpertAggregator(loss=loss).fit(X, y)
    assert "_weigh_meta" in plain_calls
    plain_calls.clear()
    OnlineExpertAggregator(loss=loss).fit(X, y).remove_expert("x0")
    assert plain_calls == []
