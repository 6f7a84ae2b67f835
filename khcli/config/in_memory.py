"""Arrays and data frames where a problem names a point file. They become files for as long as the
run takes, and so are read, checked and stored with the run exactly as files are."""

import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from khcli.errors import InputError

POINTS = ("data", "reference")


@contextmanager
def as_files(keys: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """The keys of a run, with a path in place of each table of the problem."""
    if not isinstance(problem := keys.get("problem"), Mapping):
        yield dict(keys)
        return
    with tempfile.TemporaryDirectory(prefix="khorder-") as folder:
        spec = dict(problem)
        for key in spec.keys() & POINTS:
            spec[key] = _entry(spec[key], Path(folder, key), takes_lists=True)
        if isinstance(defined := spec.get("define"), Mapping):
            spec["define"] = dict(defined)
            for k, (name, entry) in enumerate(defined.items(), 1):
                entry = {"file": entry} if hasattr(entry, "columns") else entry
                if isinstance(entry, Mapping):
                    spec["define"][name] = _entry(entry, Path(folder, f"table{k}"))
        try:
            yield {**keys, "problem": spec}
        except InputError as error:
            error.args = (str(error).replace(folder + os.sep, ""),)
            raise


def _entry(entry: Any, stem: Path, takes_lists: bool = False) -> Any:
    """A table, or {file: a table, ...}. Anything else stays as it is."""
    if isinstance(entry, Mapping) and "file" in entry:
        return {**entry, "file": _entry(entry["file"], stem, takes_lists=True)}
    if hasattr(entry, "to_csv"):  # a data frame, or a series; an index with a name is a column
        has_index = any(name is not None for name in entry.index.names)
        has_names = not hasattr(entry, "columns") or any(isinstance(n, str) for n in entry.columns)
        entry.to_csv(path := stem.with_suffix(".csv"), index=has_index, header=has_names)
        return str(path)
    if takes_lists and isinstance(entry, Mapping) and all(map(_is_array, entry.values())) and entry:
        import numpy as np

        arrays: dict[str, Any] = {str(name): _array(each, stem) for name, each in entry.items()}
        np.savez(path := stem.with_suffix(".npz"), **arrays)
        return str(path)
    if takes_lists and _is_array(entry):
        import numpy as np

        np.save(path := stem.with_suffix(".npy"), _array(entry, stem))
        return str(path)
    return entry


def _is_array(value: Any) -> bool:
    return hasattr(value, "__array__") or isinstance(value, list | tuple)


def _array(value: Any, stem: Path) -> Any:
    import numpy as np

    try:
        array = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
    except ValueError:
        raise InputError(f"{stem.name}: its rows must all have the same length") from None
    if array.dtype.hasobject:
        raise InputError(f"{stem.name}: expected numbers, and found other objects")
    return array
