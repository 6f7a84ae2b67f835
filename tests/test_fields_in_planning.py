"""The survey and the plan of a problem with several fields."""

from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import khcli
from khcli.analysis.survey import survey
from khcli.config.compose import compose
from khcli.errors import InputError
from khcli.problems.problem import build_problem
from khcli.solving.prepare import prepare

FIELDS = Path(__file__).parents[1] / "examples" / "fields"


@pytest.mark.parametrize("path", sorted(FIELDS.glob("*.yaml")), ids=lambda path: path.stem)
def test_every_example_gets_a_network_or_the_reason_why_not(path):
    config = compose([f"problem={path}", "model=khorder"])
    if path.stem == "inclusion":
        with pytest.raises(InputError, match="kink"):
            prepare(config)
        return
    problem, plan, _ = prepare(config)
    assert plan.blueprint.fields == np.size(plan.survey.scale) == len(problem.fields)
    assert len(plan.survey.term_scales) == len(problem.terms)
    assert not problem.complex or len(set(plan.survey.scale)) == 1


def test_each_scale_follows_its_own_units():
    text = (FIELDS / "cavity.yaml").read_text(encoding="utf-8")
    other = text.replace("p_x", "p_x/1e6").replace("p_y", "p_y/1e6")
    plain, scaled = (survey(build_problem(yaml.safe_load(each))) for each in (text, other))
    assert all(0.1 < size < 3 for size in plain.scale)
    assert np.divide(scaled.scale, plain.scale) == pytest.approx([1, 1, 1e6])
    assert scaled.term_scales == pytest.approx(plain.term_scales)


def test_a_floating_field_is_stored_with_a_mean_of_zero(tmp_path):
    keys = {"p": 3, "hw": 4, "gw": 4, "steps": 3, "then": [], "points": 32, "boundary_points": 16}
    khcli.train(problem=str(FIELDS / "cavity.yaml"), out=tmp_path, **keys)
    ticks = (torch.arange(200, dtype=torch.float64) + 0.5) / 200
    with torch.no_grad():
        u, _, p = khcli.load(tmp_path)(torch.cartesian_prod(ticks, ticks)).T
    assert p.mean().abs() < 1e-3 * p.std() < u.mean().abs()
