"""How kernels are compiled, and where the machine code is kept."""

import atexit
import contextlib
import functools
import hashlib
import logging
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
import platformdirs
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels never allocate, so they go without reference counts, which would dominate small islands.
OPTIONS = {"error_model": "numpy", "_nrt": False}

_cache_setting = threading.RLock()


@functools.cache
def cache_folder() -> Path:
    """A writable folder named after the kernels' source and the CPU.

    numba notices edits to a cached function's own file only, not to the functions that it calls.
    """
    target = (numba.config.CPU_NAME, numba.config.CPU_FEATURES, llvmlite.binding.get_host_cpu_name())
    digest = hashlib.sha256(repr((numba.__version__, sys.version, target)).encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    root = os.environ.get("ISLANDPF_CACHE") or platformdirs.user_cache_dir("islandpf")
    folder = Path(root) / digest.hexdigest()[:16]
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        folder = Path(tempfile.mkdtemp(prefix="islandpf-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def is_compiled(name: str) -> bool:
    """Whether the cache has a kernel, such as `sweep.sweep`."""
    return any(cache_folder().glob(f"*/{name}-*.nbc"))


@contextlib.contextmanager
def our_cache() -> Iterator[None]:
    """Functions decorated in here are cached in our folder; the user's own numba settings stay as they are."""
    with _cache_setting:
        users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_folder())
        try:
            yield
        finally:
            numba.config.CACHE_DIR = users_folder


@contextlib.contextmanager
def _without_damage(function: Callable[..., Any]) -> Iterator[None]:
    """Around a compilation. numba would run whatever it finds, so a file whose digest was never noted goes."""
    pattern = f"*/{Path(function.__code__.co_filename).stem}.{function.__qualname__}-*.nb[ic]"

    def notes() -> Iterator[tuple[Path, Path]]:
        for path in cache_folder().glob(pattern):
            with contextlib.suppress(OSError):  # Another process may be replacing it.
                yield path, cache_folder() / f"{hashlib.sha256(path.read_bytes()).hexdigest()[:32]}.whole"

    for path, note in list(notes()):
        if not note.exists():
            with contextlib.suppress(OSError):
                path.unlink()
    yield
    for _, note in list(notes()):
        with contextlib.suppress(OSError):
            note.touch()


def kernel(function: Function) -> Function:
    """An entry point from Python: cached on disk, and run without the GIL."""
    with our_cache():
        dispatcher = numba.njit(cache=True, nogil=True, no_cfunc_wrapper=True, **OPTIONS)(function)
    dispatcher.compile = global_compiler_lock(_without_damage(function)(dispatcher.compile))
    return cast(Function, dispatcher)


def helper(function: Function) -> Function:
    """A function for kernels to call. It has no Python wrapper, which halves its compilation."""
    return cast(Function, numba.extending.register_jitable(**OPTIONS)(function))


def inline(function: Function) -> Function:
    """A helper that is always inlined, so that the loop around it vectorises."""
    return cast(Function, numba.extending.register_jitable(forceinline=True, **OPTIONS)(function))


def section(function: Function) -> Function:
    """A large helper that numba pastes into its caller. Each level of true calls optimises all below it over again."""
    return cast(Function, numba.njit(inline="always", **OPTIONS)(function))


@contextlib.contextmanager
def _interleaving() -> Iterator[None]:
    """A polynomial is one long chain of operations, so its loop waits for each unless several vectors go together.

    LLVM never chooses that for a long loop. It can be told to only for the whole process, so meanwhile nobody else
    compiles.
    """
    with global_compiler_lock:
        llvmlite.binding.set_option("", "-force-vector-interleave=4")
        try:
            yield
        finally:
            llvmlite.binding.set_option("", "-force-vector-interleave=0")


def hot_kernel(function: Function) -> Function:
    """A kernel whose loops are interleaved."""
    dispatcher: Any = kernel(function)
    dispatcher.compile = _interleaving()(dispatcher.compile)
    return cast(Function, dispatcher)


def c_function(function: Callable[[int, int, int, int, int], int]) -> Any:
    """Compile, now and interleaved, a function that is to be called by its `address`: see `bits.call_address`."""
    with _interleaving(), our_cache(), _without_damage(function):
        return numba.cfunc(numba.int64(*[numba.int64] * 5), cache=True, **OPTIONS)(function)


class _Announcer(event.Listener):  # type: ignore[misc]
    """Says once why the first run is slow."""

    def __init__(self) -> None:
        self._said = False

    def on_start(self, started: Any) -> None:
        if not self._said and started.data["dispatcher"].py_func.__module__.startswith("islandpf"):
            self._said = True
            logging.getLogger("islandpf").info("compiling for this machine; later runs start at once")

    def on_end(self, ended: Any) -> None:
        """The end of a compilation needs no word."""


event.register("numba:compile", _Announcer())
