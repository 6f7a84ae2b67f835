"""Reading a problem file into plain data. Imports neither torch nor sympy.

PyYAML only finds the structure. Its own reading of scalars would take `2e5` for text, `010` for
eight and a hole named `no` for false, and would let a repeated key silently win.
"""

import math
import re
from pathlib import Path
from typing import Any

import yaml

from khcli import limits
from khcli.errors import InputError
from khcli.text import located, open_text, quote

POINT_FILES = ("data", "reference")

_INTEGER = re.compile(r"[-+]?[0-9]{1,18}")
_REAL = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_FENCE = re.compile(r"^```\w* *$", re.MULTILINE)  # pasted from Markdown
_TAG = "tag:yaml.org,2002:"
# What word processors and web pages put in place of spaces and quotes.
_PLAIN = str.maketrans("\xa0\u2009\u202f‘’“”", "   ''\"\"", "\ufeff\u200b\x1a")


def read_spec(path: str | Path) -> dict[str, Any]:
    """The problem file as dicts, lists, text and numbers, with a `name` and absolute paths."""
    path = Path(path)
    with open_text(path) as file:
        if path.stat().st_size > limits.FILE_BYTES:
            raise InputError(f"{path}: is larger than the limit of {limits.FILE_BYTES:,} bytes")
        text = _FENCE.sub("", file.read().translate(_PLAIN))
    with located(path):
        spec = _load(text)
        if not isinstance(spec, dict):
            raise InputError("holds no problem: expected keys such as 'variables:' and 'equation:'")
    spec["name"] = path.stem if spec.get("name") is None else str(spec["name"])
    if path.name != f"{spec['name']}.yaml":
        spec["file"] = path.name
    base = path.absolute().parent
    entries = [spec.get(key) for key in POINT_FILES]
    if isinstance(spec.get("define"), dict):
        entries += spec["define"].values()
    for entry in entries:
        if isinstance(entry, dict) and isinstance(entry.get("file"), str):
            entry["file"] = str(point_file(entry["file"], base))
    for key in POINT_FILES:
        if isinstance(spec.get(key), str):
            spec[key] = str(point_file(spec[key], base))
    return spec


def file_name(spec: dict[str, Any]) -> str:
    """The file that messages about this problem name."""
    return str(spec.get("file") or f"{spec.get('name') or 'problem'}.yaml")


def point_file(name: str, base: Path) -> Path:
    """Where a path in a problem file leads, also if it was written on Windows."""
    if name.startswith("~/"):
        return Path.home() / name[2:]
    return base / name.replace("\\", "/")


def _load(text: str) -> Any:
    try:
        depth = 0
        for event in yaml.parse(text, yaml.SafeLoader):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > limits.FILE_DEPTH:
                raise InputError(f"is nested deeper than the limit of {limits.FILE_DEPTH}")
        documents = [_Reader().read(node, ()) for node in yaml.compose_all(text, yaml.SafeLoader)]
    except yaml.MarkedYAMLError as error:
        raise InputError(_explain(error, text)) from None
    except yaml.YAMLError as error:
        raise InputError(str(error).splitlines()[0]) from None
    documents = [document for document in documents if document is not None]
    if len(documents) > 1:
        raise InputError("holds several YAML documents; keep one problem in a file")
    return documents[0] if documents else None


def _explain(error: yaml.MarkedYAMLError, text: str) -> str:
    problem, context = error.problem or "", error.context or ""
    opened = "flow" in context or "simple key" in context or "quoted" in context
    mark = error.context_mark if opened else error.problem_mark
    number = mark.line if mark else 0
    line = "".join(text.split("\n")[number : number + 1])
    if "\\t" in problem:
        hint = "YAML takes no tabs; use spaces"
    elif "flow" in context:
        hint = "close every bracket, and put quotes round a formula that has [ ] or { } in a list"
    else:
        hint = "check the indentation, and that each key is followed by a colon and a space"
    return f"line {number + 1}: {quote(line.strip())} is not valid YAML ({problem}); {hint}"


class _Reader:
    """Turns YAML nodes into plain data, and counts them, since aliases can multiply."""

    def __init__(self) -> None:
        self.values = 0

    def read(self, node: yaml.Node, keys: tuple[str, ...]) -> Any:
        self.values += 1 + len(node.value) // 100
        if self.values > limits.FILE_VALUES:
            raise InputError(
                f"has more than the limit of {limits.FILE_VALUES:,} values, with aliases expanded"
            )
        if len(keys) > limits.FILE_DEPTH:
            raise InputError(f"its aliases nest deeper than the limit of {limits.FILE_DEPTH}")
        if not node.tag.startswith(_TAG) or "python" in node.tag:
            raise InputError(f"line {node.start_mark.line + 1}: YAML tags are not allowed")
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, keys)
        if isinstance(node, yaml.SequenceNode):
            items: list[Any] = []
            for child in node.value:
                item = self.read(child, (*keys, str(len(items) + 1)))
                if node.flow_style and items and _unclosed(items[-1]):
                    items[-1] += f", {item}"  # YAML splits [atan2(y, x), 1] at both commas
                else:
                    items.append(item)
            return items
        return _scalar(node)

    def _mapping(self, node: yaml.MappingNode, keys: tuple[str, ...]) -> dict[str, Any]:
        entries: list[list[Any]] = []  # key, value, line
        merged: dict[str, Any] = {}
        for key_node, value_node in node.value:
            line = key_node.start_mark.line + 1
            if not isinstance(key_node, yaml.ScalarNode):
                raise InputError(f"line {line}: a key must be a name")
            key = key_node.value.strip()
            value = self.read(value_node, (*keys, key))
            if key == "<<" and isinstance(value, dict):
                merged |= value
            elif node.flow_style and entries and value is None and _unclosed(entries[-1][1]):
                entries[-1][1] += f", {key}"  # {k: max(1, 2)}
            elif node.flow_style and entries and _unclosed(entries[-1][0]):
                entries[-1][:2] = f"{entries[-1][0]}, {key}", value  # {f(a, b): a*b}
            elif value is None and ":" in key:
                raise InputError(f"line {line}: put a space after the colon in {quote(key)}")
            else:
                entries.append([key, value, line])
        lines: dict[str, int] = {}
        for key, value, line in entries:
            if key in lines:
                raise InputError(
                    f"{'.'.join((*keys, key))}: duplicate key, on lines {lines[key]} and {line}"
                    + ("; give several conditions as a list" if keys == ("conditions",) else "")
                )
            lines[key], merged[key] = line, value
        return merged


def _unclosed(value: Any) -> bool:
    return isinstance(value, str) and value.count("(") > value.count(")")


def _scalar(node: Any) -> str | int | float | None:
    text: str = node.value
    if node.tag == _TAG + "null":
        return None
    if _INTEGER.fullmatch(text):
        return int(text)
    if _REAL.fullmatch(text) and math.isfinite(float(text)):
        return float(text)
    return text
