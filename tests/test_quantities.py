"""Quantities against closed forms: each is within its own estimate, and that is small."""

from math import cos, e, exp, log, pi, sin, sqrt
from pathlib import Path

import numpy as np
import pytest
from runs import result, rows
from solves import planned, solved

import khcli
from khcli.engine.trail import Trail
from khcli.errors import InputError
from khcli.problems.problem import build_problem
from khcli.quantities.evaluator import Evaluator
from khcli.quantities.report import report

SQUARE = {
    "variables": {"x": [0, 1], "y": [0, 1]},
    "equation": "-laplace(u) = 2*pi^2*sin(pi*x)*sin(pi*y)",
    "conditions": {"rest": "u = 0"},
}
RING = {
    "variables": {"x": [-2, 2], "y": [-2, 2]},
    "shape": {"center": 0, "radius": 2},
    "holes": {"core": {"center": 0, "radius": 1}},
    "equation": "laplace(u) = 0",
    "conditions": {"core": "u = 1", "shape": "u = 0"},
}
ROD = {
    "variables": {"x": [0, "pi"], "t": [0, 1]},
    "equation": "u_t = u_xx",
    "conditions": {"t_min": "u = sin(x)", "rest": "u = 0"},
}
LINE = {
    "variables": {"x": [0, 1]},
    "equation": "u_xx = 0",
    "conditions": {"x_min": "u = 0", "x_max": "u = 1"},
}
CASES = {
    "square": (
        SQUARE,
        {
            "integral(u)": 4 / pi**2,
            "integral(u_n, rest)": -8,
            "mean(u, boundary)": 0,
            "maximum(-u_n, y_min)": pi,
            "at(u_xx, x=0.3, y=0.4)": -(pi**2) * sin(0.3 * pi) * sin(0.4 * pi),
            "at(integral(u > 0.5, x, 0, 1), y=0.5)": 2 / 3,
        },
    ),
    "ring": (RING, {"integral(u_n, core)": 2 * pi / log(2), "mean(u)": 0.5 / log(2) - 1 / 3}),
    "ode": (
        {
            "variables": {"t": [0, 4]},
            "equation": "u_tt = -u",
            "conditions": {"t_min": ["u = 1", "u_t = 0"]},
        },
        {"u": cos(4), "minimum(u, t, 0, 4)": -1, "integral(u, t, 0, t)": sin(4)},
    ),
    "regions": (
        LINE
        | {"regions": {"a": {"from": [0], "to": [0.3]}}, "equation": "diff((1 + 9*a)*u_x, x) = 0"},
        {"integral(u_n, x_max)": 1 / 0.73, "mean(u, a)": 0.015 / 0.73},
    ),
    "train": (
        {
            "d": 6,
            "variables": {"x": [0, 1]},
            "equation": "-laplace(u) = d*pi^2*prod(sin(pi*x[i]), i, 1, d)",
            "conditions": {"rest": "u = 0"},
        },
        {
            "integral(x2*u + dot(grad(u), grad(u)))": (2 / pi) ** 6 / 2 + 6 * pi**2 / 64,
            "integral(u_n, x1_max)": -pi * (2 / pi) ** 5,
            "at(u, x=0.5)": 1,
        },
    ),
    "family": (
        LINE | {"parameters": {"k": [1, 3]}, "equation": "k*u_xx = 1"},
        {"integral(u)": 1 / 2 - 1 / 24, "mean(integral(u), k, 1, 3)": 1 / 2 - log(3) / 24},
    ),
    "modes": (
        LINE | {"eigenvalue": "lam", "equation": "-u_xx = lam*u", "conditions": {"rest": "u = 0"}},
        {"sqrt(lam)": pi, "integral(u_x^2)/integral(u^2)": pi**2},
    ),
}


@pytest.fixture(scope="module")
def rod(tmp_path_factory):
    wanted = {"heat": "integral(u)", "top": "maximum(u)", "early": "at(heat, t=0.5)"}
    return Path(
        khcli.train(problem=ROD | {"quantities": wanted}, out=tmp_path_factory.mktemp("rod"))[
            "folder"
        ]
    )


@pytest.mark.parametrize("case", CASES)
def test_each_is_within_its_estimate(case, tmp_path, monkeypatch):
    monkeypatch.setattr("khcli.reports.run.write_run_report", lambda folder: None)
    spec, known = CASES[case]
    wanted = {f"q{k}": formula for k, formula in enumerate(known)}
    found = khcli.train(problem=spec | {"quantities": wanted}, out=tmp_path)
    assert not found["warnings"]
    for (formula, true), entry in zip(known.items(), found["quantities"].values(), strict=True):
        assert abs(entry["value"] - true) <= entry["error"] < 1e-5 * max(abs(true), 0.1), formula


@pytest.mark.parametrize(
    ("spec", "formula", "true", "tolerance"),
    [
        (RING, "integral(x*n_x, boundary)", 3 * pi, 1e-12),
        (RING, "maximum(x + y)", 2 * sqrt(2), 1e-9),
        (LINE, "integral(1/sqrt(1 - x))", 2, 1e-6),
        (LINE, "integral(exp(-((x - 0.3)/1e-4)^2))", 1e-4 * sqrt(pi), 1e-12),
        (LINE, "at(integral(abs(x - s), s, 0, 1), x=0.2)", 0.34, 1e-12),
        (
            CASES["train"][0],
            "integral(cos(sum(x[i], i, 1, d)))",
            cos(3) * (2 * sin(0.5)) ** 6,
            1e-4,
        ),
    ],
)
def test_formulas_without_a_field(spec, formula, true, tolerance):
    problem = build_problem(spec | {"quantities": {"q": formula}})
    value = report(Evaluator(problem, None), 1.0).entries["q"]["value"]
    assert value == pytest.approx(true, abs=tolerance)


def test_one_that_depends_on_time_has_a_curve(rod):
    found = result(rod)["quantities"]
    assert found["heat"]["value"] == pytest.approx(2 / e) and found["heat"]["at"] == {"t": 1}
    assert found["early"]["value"] == pytest.approx(2 * exp(-0.5))
    assert found["top"]["place"]["x"] == pytest.approx(pi / 2, abs=1e-4)
    table = rows(rod / "quantities.csv")
    assert list(table[0]) == ["t", "heat", "heat_error", "top", "top_error"]
    for row in table:
        assert abs(float(row["top"]) - exp(-float(row["t"]))) <= float(row["top_error"]) < 1e-6
    assert (rod / "quantities.png").exists()
    assert (rod / "table.md").read_text().splitlines()[4].startswith("| heat | 0.73575")


def test_a_stored_run_is_asked_from_the_command_line(rod, khorder):
    answer = khorder("evaluate", rod, "heat", "loss=integral(u_n, x_max)", "t=0,0.5", "out=q.csv")
    assert answer.status == 0 and "2.00000" in answer.out
    values = [float(row["value"]) for row in rows("q.csv")]
    assert values == pytest.approx([2, 2 * exp(-0.5), -1, -exp(-0.5)])
    assert "early" in khorder("evaluate", rod).out
    for word, cause in {"u": "varies with x", "t=2": "outside", "mean(v)": "'v'"}.items():
        assert (answer := khorder("evaluate", rod, word)).status == 2 and cause in answer.err

    Path("p.csv").write_text("x,t\n1,0.5\n9,0\n")
    assert not khorder("predict", rod, "points=p.csv", "out=o.csv", "bend=-u_xx/heat").status
    inside, outside = rows("o.csv")
    assert float(inside["bend"]) == pytest.approx(sin(1) / 2) and outside["bend"] == "NaN"
    assert "already" in khorder("predict", rod, "points=p.csv", "out=o.csv", "u=u_x").err


def test_a_stored_run_is_asked_from_python(rod):
    u, t = khcli.load(rod), np.array([0, 0.3, 1])
    top = u.evaluate("maximum(u)")
    assert abs(top - 1 / e) <= top.error < 1e-6 and top.place == {"x": pytest.approx(pi / 2, 1e-4)}
    assert u.evaluate("heat", t=t) == pytest.approx(2 * np.exp(-t))
    assert u.evaluate("u_xx", [[1, 0.5]]) == pytest.approx([-sin(1) * exp(-0.5)])
    values, errors = u.evaluate("u_t", x=1, t=t, error=True)
    assert (abs(values + sin(1) * np.exp(-t)) <= errors).all() and errors.max() < 1e-6


@pytest.mark.parametrize(
    "folder",
    sorted(Path(__file__).parent.glob("format*/*/checkpoint.pt")),
    ids=lambda p: "/".join(p.parts[-3:-1]),
)
def test_runs_of_earlier_formats_are_asked_too(folder):
    u = khcli.load(folder.parent)
    problem, step = u.problem, 1e-2
    x = problem.domain.lower.lerp(problem.domain.upper, 0.43).numpy()
    field, name = problem.fields[0], problem.variables[0]
    line = (
        x
        + np.outer([-step, 0, step], np.arange(len(x)) == 0)
        * float(problem.domain.upper[0] - problem.domain.lower[0])
        / 4
    )
    slopes = u.evaluate(f"diff({field}, {name})", line)
    bend = u.evaluate(f"diff({field}, {name}, 2)", x)
    assert bend == pytest.approx((slopes[2] - slopes[0]) / (line[2, 0] - line[0, 0]), 0.02, 1e-4)
    point = ", ".join(f"{each}={value}" for each, value in zip(problem.variables, x, strict=True))
    assert u.evaluate(f"at({field}, {point})") == pytest.approx(u(x).flat[0], 1e-5, 1e-6)


def test_refinement_serves_them():
    spec = LINE | {"equation": "u_xx = 1/(1.05 - x)^3"}
    plain = solved(spec, accuracy=1e-3)
    served = solved(spec | {"quantities": {"q": "at(u_xxx, x=1)"}}, accuracy=1e-3)
    assert served.trail.stricter > 1 and served.progress.step > plain.progress.step
    assert served.estimate().error < plain.estimate().error / 10


def test_an_aim_is_not_lowered_again_in_vain():
    trail = Trail(best=1e-6)
    assert trail.aim_lower(50, 5e-6) and not trail.aim_lower(40, 1e-8)


def test_one_that_turns_out_infinite_draws_a_warning(tmp_path):
    found = khcli.train(problem=LINE | {"quantities": {"q": "integral(u/x^2)"}}, out=tmp_path)
    assert "'q' is not" in found["warnings"][0] and not found["meets_accuracy"]


@pytest.mark.parametrize(
    ("spec", "formula", "cause"),
    [
        (RING, "integral(u, cor)", "did you mean 'core'"),
        (RING, "at(u, x=0, y=0.5)", "outside the domain"),
        (RING, "at(u, x=1.5)", "varies with y"),
        (RING, "integral(u_n)", "only on the boundary"),
        (RING, "integral(u, x)", "give the ends too"),
        (ROD, "at(u, x=1, t=2)", "t=2 lies outside"),
        (LINE, "integral(1/x)", "diverges"),
        (LINE, "integral(u/(1 - x))", "diverges toward x = 1"),
        (LINE, "integral(u/(x - 0.4)^2)", "diverges"),
        (LINE, "integral(sqrt(x - 0.5))", "not finite"),
        (SQUARE, "integral(1/((x - 0.3)^2 + (y - 0.6)^2))", "diverges"),
        (
            ROD
            | {
                "variables": {"x": ["-inf", "inf"], "t": [0, 1]},
                "conditions": {"t_min": "u = 1 + exp(-x^2)"},
                "focus": {"x": 0},
            },
            "integral(u)",
            "diverges toward",
        ),
    ],
)
def test_mistakes_are_named_before_solving(spec, formula, cause):
    with pytest.raises(InputError, match=rf"quantities\.q: .*{cause}"):
        planned(spec | {"quantities": {"q": formula}})


@pytest.mark.parametrize("formula", ["integral(u/x)", "integral(log(x))", "integral(x^-0.8)"])
def test_a_pole_that_can_be_integrated_is_let_through(formula):
    assert planned(LINE | {"quantities": {"q": formula}})[0].quantities


def test_an_old_file_keeps_its_own_meaning_of_the_new_names():
    define = {"mean": 2, "at(s)": "3*s", "integral(a, b)": "a - b", "maximum": 5}
    old = build_problem(
        LINE | {"define": define, "equation": "u_xx = mean*at(x) + integral(maximum, x)"}
    )
    same = build_problem(LINE | {"equation": "u_xx = 2*(3*x) + (5 - x)"})
    assert old.equations[0].formula == same.equations[0].formula
