"""Each measured field has its own noise and degrees of freedom, against linear regressions."""

import numpy as np
import pytest
from scipy import stats
from solves import solved

LINES = {
    "unknowns": ["u", "v"],
    "variables": {"t": [0, 1]},
    "infer": {"a": 0.5, "b": 1, "c": 1, "k": 0.5},
    "equation": ["u_t = b + 2*c*t", "v_t = k"],
    "conditions": {"t_min": ["u = a", "v = 0"]},
}


def fitted(tmp_path, problem, u, v):
    """u and v are the times and the values of each field."""
    lines = [f"{t},{value}," for t, value in zip(*u, strict=True)]
    lines += [f"{t},,{value}" for t, value in zip(*v, strict=True)]
    (tmp_path / "data.csv").write_text("\n".join(["t,u,v", *lines]))
    solver = solved({**problem, "data": str(tmp_path / "data.csv")})
    found = solver.findings()
    halves = {name: each["high"] - each["value"] for name, each in found["inferred"].items()}
    return halves, found["noise"], solver.verdict.warnings()


def regression(t, values, powers):
    """The coefficients' variances, the degrees of freedom and the noise."""
    design, free = t[:, None] ** np.array(powers), len(t) - len(powers)
    square = np.linalg.lstsq(design, values, rcond=None)[1][0] / free
    return square * np.linalg.inv(design.T @ design).diagonal(), free, square**0.5


def measured(n, coefficients, noise):
    t = np.linspace(0.1, 0.95, n)
    return t, np.polyval(coefficients, t) + noise * np.random.default_rng(n).normal(size=n)


@pytest.mark.parametrize("n", [5, 8])
def test_a_field_with_few_values_has_its_own_degrees_of_freedom(tmp_path, n):
    u, v = measured(n, [3, 2, 1], 0.1), measured(150, [2, 0], 0.002)
    halves, noise, warnings = fitted(tmp_path, LINES, u, v)
    for names, field, (variances, free, size) in [
        ("abc", "u", regression(*u, [0, 1, 2])),
        ("k", "v", regression(*v, [1])),
    ]:
        expected = stats.t.ppf(0.975, free) * np.sqrt(variances)
        assert [halves[name] for name in names] == pytest.approx(expected, rel=0.01)
        assert noise[field] == pytest.approx(size, rel=0.01)
    assert not any("too few" in text for text in warnings)


def test_a_constant_that_rests_on_two_fields_has_satterthwaites(tmp_path):
    problem = {**LINES, "infer": {"a": 1, "k": 1}, "equation": ["u_t = a + k", "v_t = k"]}
    problem["conditions"] = {"t_min": ["u = 0", "v = 0"]}
    u, v = measured(4, [3, 0], 0.05), measured(7, [2, 0], 0.05)
    (first, m, _), (second, n, _) = regression(*u, [1]), regression(*v, [1])
    free = (first + second) ** 2 / (first**2 / m + second**2 / n)  # a is the slopes' difference
    expected = stats.t.ppf(0.975, free) * np.sqrt(first + second)
    assert fitted(tmp_path, problem, u, v)[0]["a"] == pytest.approx(expected[0], rel=0.01)


def test_a_noise_that_is_taken_from_another_field_draws_a_warning(tmp_path):
    u, v = measured(3, [3, 2, 1], 0.1), measured(50, [2, 0], 0.002)
    (warning,) = [text for text in fitted(tmp_path, LINES, u, v)[2] if "too few" in text]
    assert "values of u " in warning and "intervals of a, b and c rest" in warning
