"""What the benchmarks share."""

import json
import os
import platform
import re
import resource
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pandas as pd
from PIL import Image

from khcli.runs.folder import CONFIG, read_result

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks" / "results"
# Tells glibc to keep freed memory, as khorder does for itself. It speeds DeepXDE up.
KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**32), "MALLOC_TRIM_THRESHOLD_": str(2**34)}


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = found[1] if found else platform.processor()
    return f"{processor}, {os.cpu_count()} cores, {platform.system()}, PyTorch {version('torch')}"


def gigabytes(usage: resource.struct_rusage) -> float:
    """A process's peak memory."""
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def in_new_process(script: str, *arguments: object, **environment: str) -> dict:
    """Runs a script of this folder, whose last line of output is JSON."""
    command = [sys.executable, Path(__file__).with_name(script), *map(str, arguments)]
    done = subprocess.run(
        command, env={**os.environ, **environment}, stdout=subprocess.PIPE, text=True, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def khorder(*words: object) -> None:
    subprocess.run([sys.executable, "-m", "khcli", *map(str, words)], check=True)


def train(folder: Path, keys: list[str]) -> dict:
    """The result of a run, which goes on from its checkpoint if it has one."""
    khorder(
        *["resume", folder] if (folder / CONFIG).exists() else ["train", *keys, f"out={folder}"]
    )
    return read_result(folder)


def read(path: Path, *columns: str) -> pd.DataFrame:
    return pd.read_csv(path) if path.exists() else pd.DataFrame(columns=list(columns))


def append(path: Path, rows: pd.DataFrame) -> None:
    rows.to_csv(path, mode="a", header=not path.exists(), index=False, float_format="%.3g")


def shrink(picture: Path, target: Path, largest: tuple[int, int]) -> None:
    """Copies a picture for the docs, with at most these pixels and in 256 colours."""
    with Image.open(picture) as image:
        image.thumbnail(largest)
        image.convert("RGB").quantize().save(target, optimize=True)


def markdown(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def publish(page: str, section: str, text: str) -> None:
    """Prints `text`, and puts it between the section's two marks in a page of docs/."""
    print(f"\n{text}\n", flush=True)
    path, start, end = ROOT / "docs" / page, f"<!-- {section} -->", f"<!-- /{section} -->"
    before, _, rest = path.read_text().partition(start)
    path.write_text(f"{before}{start}\n{text}\n{end}{rest.partition(end)[2]}")
