"""Writes which-method.md from the list of methods, by asking them about small problems.

Run it with `make which-method`. A test holds that the page is current.
"""

import tempfile
from pathlib import Path

from khcli.engine.method import Method, Question
from khcli.errors import InputError
from khcli.problems.problem import build_problem
from khcli.solving.choice import METHODS, obstacles

PAGE = Path(__file__).with_name("which-method.md")
DIMENSIONS = (2, 6, 200)
BOX = {"variables": {"x": [0, 1]}, "equation": "-laplace(u) = 1", "conditions": {"rest": "u = 0"}}
BALL = {"shape": {"center": 0.5, "radius": 0.5}}
WHOLE = {
    "variables": {"x": ["-inf", "inf"], "t": [0, 1]},
    "focus": {"x": [-1, 1]},
    "equation": "u_t = laplace(u)",
    "conditions": {"t_min": "u = cos(x1)"},
}
MODES = {**BOX, "eigenvalue": "E", "equation": "-laplace(u) = E*u"}
KINDS = {
    "Linear, on a box": BOX,
    "Nonlinear, on a box": {**BOX, "equation": "-laplace(u) + u^3 = 1"},
    "On a ball": {**BOX, **BALL},
    "Two materials": {
        **BOX,
        "regions": {"core": {"from": 0, "to": 0.5}},
        "define": {"k": "where(core, 10, 1)"},
        "equation": "-div(k*grad(u)) = 1",
    },
    "With measured `data`": {**BOX, "data": "data.csv"},
    "Diffusion on infinite ranges": WHOLE,
    "Waves on infinite ranges": {
        **WHOLE,
        "equation": "u_tt = laplace(u)",
        "conditions": {"t_min": ["u = cos(x1)", "u_t = 0"]},
    },
    "A system on infinite ranges": {
        **WHOLE,
        "unknowns": ["u", "v"],
        "equation": ["u_t = laplace(u) - v", "v_t = laplace(v) + u"],
        "conditions": {"t_min": ["u = cos(x1)", "v = 0"]},
    },
    "An inverse problem": {
        **BOX,
        "infer": {"k": 1},
        "equation": "-k*laplace(u) = 1",
        "data": "data.csv",
    },
    "A family": {**BOX, "parameters": {"k": [1, 2]}, "equation": "-k*laplace(u) = 1"},
    "Eigenvalues, on a box": MODES,
    "Eigenvalues, on a ball": {**MODES, **BALL},
}
OPENING = """\
# Which method runs

<!-- Written by which_method.py from the list in khcli/solving/choice.py. -->

`model=auto`, the default, takes the first method below that can take your problem and your keys. If
that one fails, the next gets what is left of the budget, and the run says so. A method has failed
if it has no solution, or if it diverges, stalls or runs out of memory while its result is in doubt.
The better of the two solutions is kept: `model` in `result.json` names it, and `tried` the other.

`khorder check problem=FILE` tells which method would run, and why no other. A key that fixes a
network or its training, such as `p=7` or `optimizer=soap`, asks for the network, and so do the
paper's problems by name."""


def page() -> str:
    with tempfile.TemporaryDirectory() as folder:
        answers = {
            kind: [takers(spec, d, Path(folder)) for d in DIMENSIONS]
            for kind, spec in KINDS.items()
        }
    return (
        "\n\n".join([OPENING, *map(methods_for, Question), by_kind(answers), gaps(answers)]) + "\n"
    )


def methods_for(question: Question) -> str:
    rows = [
        [f"[{each.title}]({each.page})", ", ".join(f"`{m}`" for m in each.models), each.takes]
        for each in METHODS
        if each.question is question
    ]
    return f"## For {question.value}\n\n" + table(["method", "`model`", "what it takes"], rows)


def takers(spec: dict, d: int, folder: Path) -> list[Method] | str:
    """The methods that take the problem in d variables of space, or the words of its refusal."""
    spec = {**spec, "name": "problem", "d": d}
    if "data" in spec:
        spec["data"] = str(folder / spec["data"])
        lines = [
            [*(f"x{i + 1}" for i in range(d)), "u"],
            *([f"0.{k}"] * (d + 1) for k in (3, 5, 7)),
        ]
        Path(spec["data"]).write_text("\n".join(map(",".join, lines)))
    problem = build_problem(spec)
    try:
        return [method for method, reason in obstacles(problem).items() if not reason]
    except InputError as refusal:
        return str(refusal).partition(": not ")[2].partition(". ")[0]


def by_kind(answers: dict[str, list[list[Method] | str]]) -> str:
    def cell(answer: list[Method] | str) -> str:
        return "**none**" if isinstance(answer, str) else ", then ".join(m.title for m in answer)

    rows = [[kind, *map(cell, row)] for kind, row in answers.items()]
    header = ["problem", *(f"{d} variables of space" for d in DIMENSIONS)]
    return "## By kind of problem\n\n" + table(header, rows)


def gaps(answers: dict[str, list[list[Method] | str]]) -> str:
    """Each kind that is refused, at the lowest of the dimensions at which it is."""
    rows = []
    for kind, row in answers.items():
        refused = [(d, a) for d, a in zip(DIMENSIONS, row, strict=True) if isinstance(a, str)]
        rows += [[f"{kind}, in {d} variables", f"Not {reason}"] for d, reason in refused[:1]]
    return (
        "## What no method takes\n\nSuch a problem is refused at once, with each method's reason. "
        "An infinite range can be cut off by hand.\n\n" + table(["problem", "why"], rows)
    )


def table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(line)} |" for line in [header, ["---"] * len(header), *rows])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
