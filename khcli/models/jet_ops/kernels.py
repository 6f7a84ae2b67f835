"""Compiles the C kernels on first use (about a second), caches them, and calls them.

Without a C compiler, or with KHORDER_KERNELS=0, the same operations run in plain PyTorch.
"""

import ctypes
import hashlib
import os
import platform
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

SOURCES = [Path(__file__).with_name(name) for name in ("dense.c", "kernels.c")]
REALS = {torch.float32: "float", torch.float64: "double"}
# The macro makes glibc declare its vector exp and sin. Unlike -ffast-math it leaves NaN alone.
FLAGS = ["-O3", "-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math", "-D__FAST_MATH__"]
TUNINGS = (("-march=native", "-fopenmp"), ("-march=native",), ())

Argument = int | Tensor | tuple[Any, ...] | list[Any] | None


def available(tensor: Tensor) -> bool:
    return (
        tensor.is_cpu
        and tensor.dtype in REALS
        and os.environ.get("KHORDER_KERNELS") != "0"
        and _library(tensor.dtype) is not None
    )


def call(name: str, dtype: torch.dtype, *arguments: Argument) -> int:
    """Runs a kernel. Tensors must be contiguous; a list of them becomes an array of pointers."""
    return getattr(_library(dtype), name)(*map(_to_c, arguments))


def _to_c(argument: Argument) -> object:
    if argument is None or isinstance(argument, int):
        return ctypes.c_int64(argument or 0)
    if isinstance(argument, tuple | list):
        numbers = [a if isinstance(a, int) else 0 if a is None else a.data_ptr() for a in argument]
        return (ctypes.c_int64 * len(numbers))(*numbers)
    return ctypes.c_void_p(argument.data_ptr())


@cache
def _library(dtype: torch.dtype) -> ctypes.CDLL | None:
    # The nodes of a cluster share a home folder but not a processor, so the key names it.
    code = b"".join(source.read_bytes() for source in SOURCES)
    key = hashlib.sha256(code + repr((FLAGS, _processor())).encode()).hexdigest()
    name = f"kernels-{REALS[dtype]}-{key[:16]}.so"
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "khorder"
        folder.mkdir(parents=True, exist_ok=True)
        return _load(folder / name, dtype)
    except (OSError, RuntimeError):
        pass
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            return _load(Path(scratch) / name, dtype)
    except OSError:
        return None


def _load(path: Path, dtype: torch.dtype) -> ctypes.CDLL:
    draft = path.with_suffix(f".{platform.node()}.{os.getpid()}")
    for tuning in TUNINGS:
        if path.exists():
            break
        command = [os.environ.get("CC", "cc"), *FLAGS, *tuning, f"-DREAL={REALS[dtype]}"]
        done = subprocess.run([*command, SOURCES[0], "-o", draft, "-lm"], capture_output=True)
        if done.returncode == 0:
            draft.replace(path)
    return ctypes.CDLL(str(path))


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{platform.platform()} {features}"
