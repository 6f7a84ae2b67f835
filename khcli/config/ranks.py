"""This process's place among those that torchrun started, read without importing torch."""

import os


def is_distributed() -> bool:
    return "LOCAL_RANK" in os.environ and os.environ.get("WORLD_SIZE", "1") != "1"


def rank() -> int:
    return int(os.environ.get("RANK", 0)) if is_distributed() else 0
