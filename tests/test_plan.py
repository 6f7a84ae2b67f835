"""What the survey finds from the data alone, and what is planned from it."""

import csv
import math
from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import pytest

from khcli.analysis.survey import survey
from khcli.config.compose import compose
from khcli.errors import InputError, Intractable
from khcli.models.kan import Kan
from khcli.problems.problem import build_problem
from khcli.solving.evaluation import known_values
from khcli.solving.prepare import prepare

ROOT = Path(__file__).parents[1]
BUILT_IN = sorted(path.stem for path in (ROOT / "conf" / "problem").glob("*.yaml"))
OWN = [
    ROOT / "examples" / f"{name}.yaml" for name in ("hot_plate", "duct", "struck_string", "heat6d")
]


def plan_for(*keys):
    return prepare(compose(["model=khorder", *keys]))[1]


def size(*keys):
    try:
        blueprint = plan_for(*keys).blueprint
    except Intractable as refusal:
        assert "model=khorder" in str(refusal)
        return refusal.params
    return blueprint.size


def printed_counts():
    with next(ROOT.glob("conf/**/*.csv")).open() as file:
        rows = list(csv.DictReader(line for line in file if not line.startswith("#")))
    column = next(name for name in rows[0] if name.endswith("params"))
    return [{**row, "printed": Decimal(row[column])} for row in rows if row[column]]


def test_every_parameter_count_of_the_paper():
    rows, blueprints = [row for row in printed_counts() if row["model"] != "kan"], {}
    assert len(rows) > 140
    for row in rows:
        if row["problem"] not in blueprints:
            blueprints[row["problem"]] = plan_for(f"problem={row['problem']}").blueprint
        model = compose([f"model={row['model']}"]).model
        changes = {
            "network": model.network,
            "options": model.options,
            "p": int(row["p"] or 1),
        }
        blueprint = replace(blueprints[row["problem"]], **changes)
        last_digit = Decimal(10) ** row["printed"].as_tuple().exponent
        assert abs(blueprint.size - row["printed"]) <= last_digit / 2, row


def test_the_papers_kan_counts_include_frozen_tensors():
    blueprint = plan_for(
        "problem=poisson2d", "model=kan", "gw=60", "model.options.grid=60"
    ).blueprint
    frozen = 3 * 60 * (60 + 7)  # a grid of G + 7 knots on each edge
    assert Kan.size(blueprint) + frozen == pytest.approx(2.38e4, abs=50)


def test_an_intractable_horder_is_refused_with_its_count():
    assert size() == 14_046
    assert size("problem=fit50d", "model=horder", "p=9") == pytest.approx(2.02e52, rel=1e-4)


@pytest.mark.parametrize("name", BUILT_IN + OWN, ids=lambda name: Path(name).stem)
def test_the_survey_finds_the_size_of_the_solution(name):
    problem, plan, _ = prepare(compose([f"problem={name}"]))
    true = (known_values(problem).values - plan.survey.offset).square().mean().sqrt()
    assert 0.4 < plan.survey.scale / true < 2.5


@pytest.mark.parametrize(
    ("equation", "wavenumber"),
    [("-u_xx = sin(80*x)", 80), ("u_xx + 900*u = 0", 30), ("u = cos(200*x) + x", 200)],
)
def test_the_degree_follows_the_data_and_the_operator(equation, wavenumber):
    conditions = {} if equation.startswith("u =") else {"conditions": {"rest": "u = x"}}
    found = survey(build_problem({"variables": {"x": [1, 4]}, "equation": equation, **conditions}))
    assert 1.5 * wavenumber * 0.99 <= found.degree <= 1.5 * wavenumber + 20


def test_an_ambient_temperature_is_the_offset():
    for condition in ("u_n + 2*(u - 300) = 0", "u_n + 1e-8*(u^4 - 300^4) = 0"):
        spec = {
            "variables": {"x": [0, 1]},
            "equation": "-u_xx = 1",
            "conditions": {"rest": condition},
        }
        assert survey(build_problem(spec)).offset == pytest.approx(300)


@pytest.mark.parametrize(
    ("name", "local", "ranks"),
    [
        ("poisson10d_chain", True, [2]),
        ("poisson10d_low", False, [1]),
        ("poisson5d_coupled", True, range(14, 22)),
    ],
)
def test_the_survey_sees_how_coordinates_are_coupled(name, local, ranks):
    found = plan_for(f"problem={name}").survey
    assert found.local == local and found.rank in ranks


def test_precise_gives_a_file_what_it_gives_the_built_in_problem():
    names = "helmholtz10d_chain", ROOT / "examples" / "chain10d.yaml"
    built_in, own = (plan_for(f"problem={name}", "recipe=precise") for name in names)
    assert built_in == own


def test_the_command_line_wins_over_problem_and_recipe():
    plan = plan_for("recipe=precise", "p=5", "gw=11", "optimizer=adam", "sampler=sobol")
    assert (plan.blueprint.p, plan.blueprint.gw, plan.sampler.name) == (5, 11, "sobol")
    assert [stage.name for stage in plan.stages] == ["adam"]


def test_all_models_and_sizes_get_the_same_training():
    cells = [["model=pinn"], ["model=horder", "p=9"], ["p=1", "hw=5", "gw=10"], ["model=kan"]]
    plans = [plan_for("problem=poisson2d", *keys) for keys in cells]
    assert len({repr([(s.optimizer, s.steps, s.points) for s in p.stages]) for p in plans}) == 1


@pytest.mark.parametrize("steps", [0, 1, 7, 100_000])
def test_stages_stretch_to_the_steps(steps):
    natural = plan_for("recipe=precise", "accuracy=null")
    plan = plan_for("recipe=precise", f"steps={steps}")
    assert plan.steps == steps
    for stage, planned in zip(plan.stages, natural.stages, strict=True):
        assert math.isclose(stage.steps, planned.steps * steps / natural.steps, abs_tol=1)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (["activation=relu"], "second derivative"),
        (["device=cuda:99"], "CUDA"),
        (["p=100000"], "limit"),
        (["points=1000000000000"], "memory"),
        (["optimizer=gauss_newton", "gw=3000", "points=1000000"], "GB"),
        (["model=tnn", "optimizer=gauss_newton"], "residuals at points"),
        (["model=pinn", "optimizer=alternating"], "factors of model=tnn"),
        (["model=kan", "model.options.grid=0"], "positive"),
        (["problem=fit10d", "spectrum=true"], "two variables"),
    ],
)
def test_what_cannot_work_is_refused_before_training(keys, cause):
    with pytest.raises(InputError, match=cause):
        plan_for(*keys)


@pytest.mark.parametrize(
    ("keys", "steep"),
    [
        ("problem=helmholtz2d", True),
        ("problem=poisson10d_triple", True),
        ("problem=poisson10d_low", False),
        ("problem=poisson_lshape", False),  # its degree is the corner's
        ("problem=fit2d", False),  # relu has no steepness
        ("model=horder", False),
        ("recipe=paper", False),
        ("recipe=precise", False),
    ],
)
def test_only_a_given_khorder_on_waves_starts_steep(keys, steep):
    std = plan_for(keys).blueprint.input_std
    assert 1 < std <= 4 if steep else std == 0
