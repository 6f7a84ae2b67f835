"""Compiles the C kernels on first use (about a second), caches them, and calls them.

Without a C compiler, or with KHORDER_KERNELS=0, the same operations run in plain PyTorch.
`describe` says which path is taken, and why.
"""

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

FOLDER = Path(__file__).parent
LANES = 8  # the kernels pad widths and tiles to a multiple of this
NO_MEMORY = 1  # what a kernel returns if it cannot allocate its buffers
REALS = {torch.float32: "float", torch.float64: "double"}
# The macro makes glibc declare its vector exp and sin. Unlike -ffast-math it leaves NaN alone.
FLAGS = ["-O3", "-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math", "-D__FAST_MATH__"]
# The first that the compiler accepts is used. -fopenmp-simd links no OpenMP runtime.
TUNINGS = (("-march=native", "-fopenmp-simd"), ("-fopenmp-simd",), ())
RUNTIME = ("GOMP_parallel", "omp_get_thread_num", "omp_get_num_threads", "omp_get_max_threads")

Argument = int | Tensor | tuple[Any, ...] | list[Any] | None


class Build(NamedTuple):
    library: ctypes.CDLL | None
    description: str


class BuildFailed(Exception):
    """The compiler ran, and refused the kernels."""


def available(tensor: Tensor) -> bool:
    return not _ruled_out(tensor) and _library(tensor.dtype).library is not None


def describe(tensor: Tensor) -> str:
    """The path that jets of this tensor's device and dtype take, and why."""
    reason = _ruled_out(tensor)
    return f"plain PyTorch ({reason})" if reason else _library(tensor.dtype).description


def call(name: str, dtype: torch.dtype, *arguments: Argument) -> int:
    """Runs a kernel. Tensors must be contiguous; a list of them becomes an array of pointers."""
    return getattr(_library(dtype).library, name)(*map(_to_c, arguments))


def call_allocating(name: str, dtype: torch.dtype, *arguments: Argument) -> int:
    """`call`, for a kernel that allocates buffers of its own."""
    outcome = call(name, dtype, *arguments)
    if outcome == NO_MEMORY:
        raise MemoryError
    return outcome


def _ruled_out(tensor: Tensor) -> str | None:
    if not tensor.is_cpu:
        return "the C kernels are for the CPU"
    if tensor.dtype not in REALS:
        return "the C kernels are for float32 and float64"
    return "KHORDER_KERNELS=0" if os.environ.get("KHORDER_KERNELS") == "0" else None


def _to_c(argument: Argument) -> object:
    if argument is None or isinstance(argument, int):
        return ctypes.c_int64(argument or 0)
    if isinstance(argument, tuple | list):
        numbers = [a if isinstance(a, int) else 0 if a is None else a.data_ptr() for a in argument]
        return (ctypes.c_int64 * len(numbers))(*numbers)
    return ctypes.c_void_p(argument.data_ptr())


@cache
def _library(dtype: torch.dtype) -> Build:
    given = os.environ.get("CC", "").strip() or "cc"
    try:
        compiler = [given] if os.path.isfile(given) else shlex.split(given)
        version = _run([*compiler, "--version"]).stdout
    except (OSError, ValueError):
        return Build(None, f"plain PyTorch (no C compiler '{given}': install one, or set CC)")
    # The nodes of a cluster share a home folder but not a processor, so the key names it too.
    code = b"".join(source.read_bytes() for source in sorted(FOLDER.glob("*.c")))
    recipe = compiler, version, FLAGS, TUNINGS, _processor()
    key = hashlib.sha256(code + repr(recipe).encode()).hexdigest()
    try:
        library = _cached(f"kernels-{REALS[dtype]}-{key[:16]}.so", compiler, dtype)
    except (BuildFailed, OSError) as error:
        return Build(None, f"plain PyTorch (the C kernels did not build with {given}: {error})")
    threads = "" if _share_threads(library) else "; one thread, as PyTorch has no OpenMP here"
    return Build(library, f"C kernels (built with {given}{threads})")


def _cached(name: str, compiler: list[str], dtype: torch.dtype) -> ctypes.CDLL:
    """From the user's cache folder; or, if that cannot be used, built for this process alone."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "khorder"
        folder.mkdir(parents=True, exist_ok=True)
        return _load(folder / name, compiler, dtype)
    except (OSError, RuntimeError):
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            return _load(Path(scratch) / name, compiler, dtype)


def _load(path: Path, compiler: list[str], dtype: torch.dtype) -> ctypes.CDLL:
    if not path.exists():
        draft = path.with_suffix(f".{platform.node()}.{os.getpid()}")
        draft.touch()  # so that a read-only folder is not taken for the compiler's failure
        try:
            _compile(draft, compiler, dtype)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    return ctypes.CDLL(str(path))


def _compile(target: Path, compiler: list[str], dtype: torch.dtype) -> None:
    for tuning in TUNINGS:
        options = [*FLAGS, *tuning, f"-DREAL={REALS[dtype]}"]
        done = _run([*compiler, *options, str(FOLDER / "all.c"), "-o", str(target), "-lm"])
        if done.returncode == 0:
            return
    lines = done.stderr.splitlines() or [f"exit status {done.returncode}"]
    raise BuildFailed(next((line for line in lines if "error" in line), lines[0]))


def _run(command: list[str]) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, errors="replace")


def _share_threads(library: ctypes.CDLL) -> bool:
    """Hands the kernels PyTorch's OpenMP runtime, if it has one. threads.c says why."""
    try:
        torch_library = ctypes.CDLL(torch._C.__file__)  # a look-up also searches what it links
        entries = [getattr(torch_library, name) for name in RUNTIME]
    except (OSError, AttributeError):
        return False
    library.use_runtime(*entries)
    return True


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{platform.platform()} {features}"
