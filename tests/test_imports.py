"""The package's shape, read from its source: imports inside functions count too."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "khcli"
LAYERS = [
    {"__version__", "errors", "text", "limits", "jets"},
    {"config"},
    {"problems", "models"},
    *({name} for name in ("analysis", "quantities", "engine", "studies", "methods", "solving")),
    *({name} for name in ("runs", "sweeps", "reports")),
    {"__init__", "train", "load", "networks"},  # the Python API
    {"cli"},
    {"__main__"},
]
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts}


def imported(source, package):
    """The full name of everything that a module's source imports."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            module = ".".join(filter(None, [*base, node.module]))
            yield from (f"{module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            yield ast.unparse(node.args[0]).removeprefix("f").strip("'")


def backwards(source, package, part):
    """The imports that a module of `part` must not have."""
    for name in imported(source, package):
        top, other, *_ = *name.split("."), "__init__"
        if top == "khcli" and other != part and LEVEL[other] >= max(LEVEL[part], 1):
            yield name


def modules():
    for path in sorted(PACKAGE.rglob("*.py")):
        parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
        yield "/".join(parts[1:]), path.read_text(encoding="utf-8"), parts[:-1], parts[1]


def test_imports_run_one_way():
    assert {part for *_, part in modules()} <= LEVEL.keys(), "give the new part a place in LAYERS"
    assert not [(name, wrong) for name, *module in modules() for wrong in backwards(*module)]


@pytest.mark.parametrize(
    "source",
    [
        "def f():\n    from khcli.cli.display import say",
        "from khcli import problems",
        "from ..problems import terms",
        "import khcli",
        "import_module(f'khcli.cli.{name}')",
    ],
)
def test_a_backward_import_is_seen_in_any_form(source):
    assert list(backwards(source, ("khcli", "models"), "models"))


def test_no_method_imports_another():
    for name, source, package, part in modules():
        if part == "methods":
            used = {
                each.split(".")[2] for each in imported(source, package) if "khcli.methods." in each
            }
            assert used <= set(package[2:3]), name


def test_only_the_list_of_methods_and_the_migrations_name_a_method():
    naming = {
        name
        for name, source, package, part in modules()
        if part != "methods" and any("khcli.methods." in each for each in imported(source, package))
    }
    assert naming <= {"solving/choice", "runs/format2"}


def test_no_modules_import_each_other_in_a_circle():
    sources = {"khcli." + name.replace("/", "."): rest[:2] for name, *rest in modules()}
    graph = {}
    for name, module in sources.items():
        names = set(imported(*module))
        graph[name] = (names | {each.rpartition(".")[0] for each in names}) & sources.keys()
    TopologicalSorter(graph).prepare()  # or a CycleError, which names the circle


def test_each_module_opens_with_what_it_is_for():
    assert not [name for name, source, *_ in modules() if not ast.get_docstring(ast.parse(source))]


def test_one_file_uses_hydras_private_api():
    marks = ("hydra._internal", "._value", "._convert_value", "instance().hydra")
    users = [
        name
        for name, source, *_ in modules()
        if "hydra" in source and any(m in source for m in marks)
    ]
    assert users == ["config/hydra_private"]
