"""How functions are marked as kernels, and when they leave plain Python for compiled code.

Compiling takes seconds, which a small job would never earn back. So a kernel that Python calls is
an `Entry`: it starts as plain Python, and is compiled once its `Budget` is used up.
"""

import functools
import math
import os
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar, cast

import numba
import numpy as np
from numba.extending import typeof_impl
from numpy.typing import NDArray

from .cache import DiskCache, NotCachedError, digest_sources, logger
from .plain import run_plain, twin, twin_of_kernel

Array = NDArray[np.float64]
Function = TypeVar("Function", bound=Callable[..., Any])

# Flags are always given, as Numba would otherwise hand a caller's flags down to its callees.
STRICT = frozenset({"contract"})
# Lets sums vectorise. NaN and infinity still propagate.
SUMS = STRICT | {"reassoc"}
# Lets minima and maxima vectorise too. Only for numbers already known not to be NaN.
NO_NAN = SUMS | {"nnan", "nsz"}

MODE_VARIABLE = "SKAGGREGATE_COMPILE"
AUTO, ALWAYS, NEVER = MODES = "auto", "always", "never"

# About what plain Python spends on one number in one pass over an array.
SECONDS_PER_STEP = 3e-7
# Without an estimate, a call is taken to make this many passes over its arrays.
_PASSES = 5

_SWITCH_LOCK = threading.RLock()

# An entry, and arguments of the types that it will be called with.
Companion = tuple["Entry", tuple[Any, ...]]


@dataclass
class Budget:
    """`patience` is about a third of the seconds that compiling takes: the cache repays it too."""

    patience: float
    spent: float = 0.0  # threads may lose an addition, which only delays the switch

    def foresee(self, steps: float) -> None:
        """Give up at once, and for good, if this much more work would use it up."""
        if self.spent + steps * SECONDS_PER_STEP >= self.patience:
            self.spent = math.inf

    @property
    def is_used_up(self) -> bool:
        return self.spent >= self.patience


def shared_budget(module: str) -> Budget:
    """The kernels of one top folder work on the same jobs, so they switch together."""
    return _budget_of_folder(*module.split(".")[:2])


@functools.cache
def _budget_of_folder(*names: str) -> Budget:
    return Budget(patience=1.0)


def read_mode() -> str:
    mode = os.environ.get(MODE_VARIABLE, "").strip().lower() or AUTO
    if mode not in MODES:
        raise ValueError(
            f"The environment variable {MODE_VARIABLE} must be one of {list(MODES)}, got {mode!r}."
        )
    return NEVER if getattr(numba.config, "DISABLE_JIT", False) else mode


class Entry:
    """Switches from plain Python to compiled code at most once, and never back.

    It does so at the first call if the disk cache has the code. Otherwise it waits for a call that
    would use up its budget. Its `companions` switch with it: they do too little work to earn their
    own compilation, but as plain Python they would take longer than the compiled job.
    """

    compiled: Any = None  # after the switch; a caller in a hurry may keep it

    def __init__(
        self,
        function: Callable[..., Any],
        options: dict[str, Any],
        budget: Budget,
        companions: Sequence[Companion] = (),
    ) -> None:
        self.function = function
        self.options = options
        self.budget = budget
        self.companions = companions
        self._looked_on_disk = False
        self._can_compile = True

    def __call__(self, *args: Any) -> Any:
        if self.compiled:
            return self.compiled(*args)
        return self.run(_PASSES * _count_cells(args), *args)

    def run(self, steps: float, *args: Any) -> Any:
        """Call it, with an estimate of the work: numbers handled, times passes over them."""
        if self.compiled or self._switches(steps, args):
            return self.compiled(*args)
        start = time.thread_time()
        try:
            return run_plain(self.plain, args)
        finally:
            self.budget.spent += time.thread_time() - start

    @functools.cached_property
    def plain(self) -> Callable[..., Any]:
        return twin_of_kernel(self.function)

    @functools.cached_property
    def _cache(self) -> DiskCache:
        return DiskCache(self.function)

    def _switches(self, steps: float, args: tuple[Any, ...]) -> bool:
        mode = read_mode()
        if mode == NEVER:
            return False
        self.budget.foresee(steps)
        worth_it = mode == ALWAYS or self.budget.is_used_up
        if worth_it or (not self._looked_on_disk and self._cache.may_hold_code()):
            self._switch(args, load_only=not worth_it)
        self._looked_on_disk = True
        return bool(self.compiled)

    def _switch(self, args: tuple[Any, ...], load_only: bool) -> None:
        with _SWITCH_LOCK:
            if self.compiled or not self._can_compile:
                return
            self.compiled = self._dispatcher(args, load_only=load_only)
            if self.compiled:
                for companion, example in self.companions:
                    companion._switch(example, load_only=False)

    def _dispatcher(self, args: tuple[Any, ...], load_only: bool) -> Any:
        dispatcher = numba.njit(**self.options)(self.function)
        self._cache.load_only = load_only
        try:
            self._cache.attach(dispatcher)
            dispatcher.compile(tuple(map(numba.typeof, args)))
        except NotCachedError:
            return None
        except (AttributeError, ImportError) as error:  # Numba has renamed something
            logger.warning(
                "Could not compile %s (%r), so it runs as plain Python.", self._cache.name, error
            )
            self._can_compile = False
            return None
        finally:
            self._cache.load_only = False
        return dispatcher


def _count_cells(value: Any) -> int:
    if isinstance(value, tuple):
        return sum(map(_count_cells, value))
    return value.size if isinstance(value, np.ndarray) else 0


def _options(flags: frozenset[str], **unlisted: bool) -> dict[str, Any]:
    """Options that Numba's manual does not list only save time, so any that it lacks is dropped."""
    # No kernel allocates, so reference counts would only add atomic operations to each round.
    unlisted |= {"_nrt": False, "no_cfunc_wrapper": True}
    known = {name: value for name, value in unlisted.items() if _is_option(name)}
    return {"fastmath": set(flags), "error_model": "numpy", **known}


def _is_option(name: str) -> bool:
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return False
    return hasattr(CPUTargetOptions, name)


def compile_entry(
    function: Function,
    flags: frozenset[str] = STRICT,
    budget: Budget | None = None,
    companions: Sequence[Companion] = (),
) -> Any:
    """An `Entry` for Python to call. Once compiled, it is cached and runs without the GIL."""
    digest_sources(function.__module__)  # now, as the files may change before the first call
    return Entry(
        function,
        options=_options(flags) | {"nogil": True},
        budget=budget or shared_budget(function.__module__),
        companions=companions,
    )


class _Kernel:
    """Compiled into the kernels that call it, and on its own only if Python calls it.

    Most are never called from Python, and sparing them that entry shortens the first compilation.
    """

    def __init__(self, function: Callable[..., Any], flags: frozenset[str], inline: bool) -> None:
        self.function = function
        self.flags = flags
        self.inline = inline
        digest_sources(function.__module__)  # now, as the files may change before the first call

    @functools.cached_property
    def embedded(self) -> Any:
        options = _options(self.flags, no_cpython_wrapper=True, forceinline=self.inline)
        return numba.njit(**options)(self.function)

    @functools.cached_property
    def entry(self) -> Any:
        return compile_entry(self.function, self.flags)

    def __call__(self, *args: Any) -> Any:
        return (self.entry.compiled or self.entry)(*args)

    def __reduce__(self) -> tuple[Any, ...]:
        # Numba keys its cache by the pickle of a closure, which must be the same in every process.
        return str, (self.function.__name__,)


@typeof_impl.register(_Kernel)
def _type_as_embedded(value: _Kernel, context: Any) -> Any:
    return numba.typeof(value.embedded)


twin.register(_Kernel, lambda value: value.entry.plain)


def kernel(flags: frozenset[str] = STRICT) -> Callable[[Function], Function]:
    """Compile a function that stays a call: one that is large, rare or called from many places."""
    return lambda function: cast(Any, _Kernel(function, flags, inline=False))


def inner(flags: frozenset[str] = STRICT) -> Callable[[Function], Function]:
    """Compile a function that is inlined, as passing arrays costs as much as a short loop."""
    return lambda function: cast(Any, _Kernel(function, flags, inline=True))


class _Macro(_Kernel):
    targetoptions: ClassVar = {"inline": "always"}  # Numba's inliner looks for these two

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function, STRICT, inline=True)
        self.py_func = function

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)


def macro(function: Function) -> Function:
    """A part of a larger kernel. It is pasted in, so what it calls is not compiled twice."""
    return cast(Any, _Macro(function))
