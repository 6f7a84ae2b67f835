"""Keeps Python's garbage collector away from the libraries, whose objects are never garbage.

It would look through the objects of torch, sympy and matplotlib again and again while they load.
"""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def loading_libraries() -> Iterator[None]:
    """Around a command's heavy imports. A program that has loaded torch itself is left alone."""
    if "torch" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
