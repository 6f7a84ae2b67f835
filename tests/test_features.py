"""Interval arithmetic against dense samples, and narrow features against where they were put."""

import numpy as np
import pytest
import torch

from khcli.analysis.features import find_features
from khcli.analysis.intervals import enclose
from khcli.jets import Points
from khcli.problems.domains.sampling import seeded
from khcli.problems.problem import build_problem
from khcli.problems.symbolic.algebra import subexpressions
from khcli.problems.symbolic.program import Field


def poisson(source="0", names="xy", wall="0", **more):
    spec = {
        "variables": {name: [0, 1] for name in names},
        "equation": f"laplace(u) = {source}",
        "conditions": {"rest": f"u = {wall}"},
    }
    return build_problem(spec | more)


def table(folder, x, values):
    np.savetxt(folder / "q.csv", np.c_[x, values], delimiter=",", header="x,q", comments="")
    return {"define": {"q": {"file": str(folder / "q.csv")}}}


def data_on(feature):
    """The largest size of the term's data, on the points that the feature offers."""
    return float(feature.term.known(feature.sample(64, seeded()))[0].abs().max())


@pytest.mark.parametrize(
    "formula",
    [
        "sin(3*x)*cos(2*y) + tan(x) + exp(x*y) + log(x) + abs(x)^y + x^-3 + y^-2 + x^0.3 + x^5",
        "asin(x/4) + acos(y/4) + atan(x) + atan2(y, x) + sinh(x) + cosh(y) + tanh(x)",
        "asinh(x) + acosh(y) + atanh(x/4) + erf(x) + erfc(y) + floor(x) + sign(y)",
        "mod(x, 0.7) + mod(x, y) + min(x, y) + max(x, y) + where(x < y, x, -y)",
        "x >= 1 or y == 0",
    ],
)
def test_bounds_hold_and_close_in(formula):
    problem, rng = poisson(), np.random.default_rng(0)
    parts = [p for p in subexpressions(problem.scope.formula(formula)) if p.args]
    lower = rng.uniform(-3, 3, (200, 2))
    for size in (2.0, 1e-7):
        upper = lower + size * rng.uniform(size=lower.shape)
        low, high = enclose(parts, problem.space.coordinates, lower, upper)
        x = lower + (upper - lower) * rng.uniform(size=(50, *lower.shape))
        values = Field(parts, problem.space)(Points(torch.tensor(x.reshape(-1, 2)))).numpy()
        values = values.reshape(len(parts), 50, -1)
        slack = 1e-9 * (1 + np.abs(values))
        assert not ((values < low[:, None] - slack) | (values > high[:, None] + slack)).any()
    defined = np.isfinite(values).all(1)
    assert np.quantile((high[defined] - low[defined]), 0.99) < 1e-2


@pytest.mark.parametrize(
    ("source", "places", "width"),
    [
        ("exp(-((x - 0.3)/1e-6)^2)", [0.3], 2e-6),
        ("1/(1 + exp(-(x - 0.3)/1e-4))", [0.3], 2e-4),
        ("sech((x - 0.3)/1e-4)^2", [0.3], 2.2e-4),
        ("1/((x - 0.3)^2 + 1e-10)", [0.3], 2.6e-5),
        ("tanh((x - 0.3)/1e-5) - tanh((x - 0.3001)/1e-5)", [0.3, 0.3001], 2e-5),
        ("sin(2*pi*x)^1000", [0.25, 0.75], 0.0142),
        ("exp(1e6*(cos(5*pi*x) - 1))", [0, 0.4, 0.8], 1.5e-4),
        ("mod(x + 0.1, 0.4) < 1e-7", [0.3, 0.7], 1e-7),
        ("x < 1e-4", [0], 1e-4),
        ("max(0, 1 - abs(x - 0.3)/1e-5)", [0.299995, 0.300005], 1e-5),
    ],
)
def test_features_along_one_axis(source, places, width):
    found = sorted(find_features(poisson(source, "x")).narrow, key=lambda f: float(f.points[0]))
    assert [float(f.points[0]) for f in found] == pytest.approx(places, abs=0.6 * width)
    assert [float(f.width) for f in found] == pytest.approx([width] * len(places), rel=0.45)


@pytest.mark.parametrize(
    ("source", "share"),
    [
        ("exp(-(x - 0.3)^2/1e-8)*exp(-(y - 0.6)^2/1e-8)", 3.1e-8),
        ("exp(-((hypot(x - 0.5, y - 0.5) - 0.3)/1e-4)^2)", 3.8e-4),
        ("exp(-((x - 0.5 - 0.3*sin(6*y))/1e-5)^2)", 2e-5),
        ("abs(hypot(x - 0.5, y - 0.5) - 0.3) < 1e-4", 1.9e-4),
        ("(x - y > 0.1)*(x - y < 0.1001)", 9e-5),
        ("hypot(x - 0.3, y - 0.6) < 1e-4", 3.1e-8),
        ("(0.3 < x < 0.3001)*exp(-(y - 0.6)^2/1e-8)", 2e-8),
    ],
)
def test_samples_fall_on_spots_rings_and_lines(source, share):
    hit = [f for f in find_features(poisson(source)).narrow if data_on(f) > 0.5]
    assert hit and all(share / 4 < f.share < 4 * share for f in hit)


@pytest.mark.parametrize(
    "source",
    [
        "exp(-sum(i*(x[i] - 0.3)^2, i, 1, d)/1e-6)",
        "exp(-(sum(x[i], i, 1, d) - d/3)^2/1e-6)",
        "sum((x[i] - 0.3)^2, i, 1, d) < 1e-4",
        "prod(0.3 < x[i] < 0.301, i, 1, d)",
    ],
)
def test_features_in_many_variables(source):
    assert max(map(data_on, find_features(poisson(source, "x", d=20)).narrow)) > 0.3


def test_a_feature_of_a_condition_lies_on_its_part_of_the_boundary():
    (spot,) = find_features(poisson(wall="exp(-((x - 0.3)^2 + (y - 1)^2)/1e-8)")).narrow
    points = spot.sample(8, seeded())
    assert (points.x[:, 1] == 1).all() and (points.normal == torch.tensor([0, 1])).all()
    assert spot.describe().startswith("conditions.rest near x = 0.3, about 0.0002")
    disc = {"center": 0.5, "radius": 0.5}
    (arc,) = find_features(poisson(wall="exp(-(atan2(y-.5, x-.5) - 1)^2/1e-8)", shape=disc)).narrow
    assert torch.allclose(arc.sample(8, seeded()).x, 0.5 + 0.5 * arc.sample(8, seeded()).normal)
    assert data_on(arc) > 0.5


@pytest.mark.parametrize(
    "problem",
    [
        {"source": "exp(-((x - 0.3)^2 + y^2)/0.1^2) + sin(300*x) + sqrt(x)"},
        {"source": "(hypot(x - 0.5, y - 0.5) < 0.3) + abs(x - y)"},
        {"source": "1/hypot(x - 0.3, y - 0.6)"},
        {"wall": "exp(-((x - 0.3)^2 + (y - 0.6)^2)/1e-4)"},
        {"source": "exp(-(x^2 + y^2)/1e-4)", "holes": {"pin": {"center": 0, "radius": 0.3}}},
        {"source": "max(largest(x[i], i, 1, d) - 0.5, 0) + exp(-dot(x, x))", "names": "x", "d": 50},
    ],
)
def test_what_is_wide_or_elsewhere_is_no_feature(problem):
    assert not find_features(poisson(**problem)).narrow


def test_breaks_are_found_to_the_last_digits():
    breaks = find_features(poisson("(mod(x, 0.4) < 1e-9) + (max(x, abs(y - 0.5)) < 0.25)")).breaks
    assert breaks[0] == pytest.approx([1e-9, 0.25, 0.4, 0.4 + 1e-9, 0.8, 0.8 + 1e-9], abs=1e-15)
    assert breaks[1] == pytest.approx([0.25, 0.5, 0.75], abs=1e-15)


def test_spikes_in_tables(tmp_path):
    x, noise = np.linspace(0, 1, 2001), 0.01 * np.random.default_rng(0).normal(size=2001)

    def found(values, source="q"):
        return find_features(poisson(source, "x", **table(tmp_path, x, values)))

    (spike,) = found(np.sin(6 * x) + (x == x[700])).narrow
    assert float(spike.points) == pytest.approx(0.35) and float(spike.width) < 2e-3
    (bump,) = found(np.sin(6 * x) + noise + np.exp(-(((x - 0.3) / 0.005) ** 2))).narrow
    assert float(bump.points) == pytest.approx(0.3, abs=5e-3)
    assert not found(np.exp(-(((x - 0.3) / 0.1) ** 2)) + noise).narrow
    assert found(x**2, "q > 0.49").breaks == [pytest.approx([0.7])]
