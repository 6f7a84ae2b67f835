"""What a script may pass to `khcli.train`."""

from fractions import Fraction
from types import MappingProxyType

import numpy as np
import pytest
import sympy
import torch

import khcli
from khcli.errors import InputError


def rod(**more):
    problem = {
        "variables": {"x": [0, 1]},
        "equation": "-u_xx = 2*k",
        "conditions": {"rest": "u = 0"},
    }
    return {**problem, **more}


def test_numbers_and_arrays_of_other_libraries_are_taken(tmp_path):
    np.save(tmp_path / "known.npy", [[0.5, 1.5], [1.0, 2.0]])
    problem = rod(
        variables={np.str_("x"): np.array([0, 2], np.float32)},
        define=MappingProxyType(
            {"a": np.int64(1), "b": torch.tensor(0.5), "c": Fraction(1, 2), "k": "a + b + c"}
        ),
        equation=(np.str_("-u_xx = 2*k"),),
        reference=tmp_path / "known.npy",
    )
    result = khcli.train(
        problem=problem, seed=np.int8(3), accuracy=np.longdouble(1e-4), out=tmp_path / "run"
    )
    assert result["seed"] == 3 and result["rel_l2"] < 1e-8  # u = 2 x (2 − x)


CIRCLE = {}
CIRCLE["k"] = CIRCLE


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"problem": rod(define={"k": lambda x: x})}, "problem.define.k: .* function"),
        ({"problem": rod(define={"k": sympy.Symbol("x")})}, "problem.define.k: .* Symbol"),
        ({"problem": rod(define={"k": np.array([1, 2j])})}, "problem.define.k.1: .* complex"),
        ({"problem": rod(variables={"x": {0, 1}})}, "problem.variables.x: .* set"),
        ({"problem": rod(define=CIRCLE)}, "nested deeper"),
        ({"problem": rod(define={"k": range(10**12)})}, "more than the limit"),
        ({"problem": rod(define={"k": 1}, data=np.ones((3, 5)))}, "data.npy: expected shape"),
        ({"problem": np.ones(2)}, "1.0"),
        ({"p": np.array([1, 2])}, "^p"),
        ({"then": [object()]}, "then.1: .* object"),
    ],
)
def test_anything_else_is_an_input_error(tmp_path, keys, cause):
    with pytest.raises(InputError, match=cause):
        khcli.train(**keys, out=tmp_path / "run")


def test_a_problem_without_its_keyword_is_refused():
    with pytest.raises(InputError, match="keywords"):
        khcli.train(rod())
