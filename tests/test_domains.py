"""Domains and their boundaries, against areas, lengths and the divergence theorem."""

import math

import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from matplotlib.path import Path

from khcli.errors import InputError
from khcli.problems.domains.sampling import seeded
from khcli.problems.problem import build_problem

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=25)
SQUARE = {"x": [0, 1], "y": [0, 1]}


def build(variables=SQUARE, conditions=None, **keys):
    spec = {"variables": variables, "equation": "laplace(u) = 1", **keys}
    return build_problem({**spec, "conditions": conditions or {"rest": "u = 0"}})


def measures(problem):
    return {name: math.exp(p.patch.log_measure) for name, p in problem.boundary.parts.items()}


def on(problem, name, n=500):
    return problem.boundary.region([name]).sample(n, seeded())


def contains(problem, *points):
    return problem.domain.contains(torch.tensor(points, dtype=torch.float64)).tolist()


@st.composite
def stars(draw):
    """A polygon about the middle of the unit square: often concave, in either order."""
    radii = draw(st.lists(st.integers(10, 65), min_size=4, max_size=9))
    turn = draw(st.sampled_from([2, -2])) * math.pi / len(radii)
    return [
        [0.5 + r / 100 * math.cos(k * turn + 0.1), 0.5 + r / 100 * math.sin(k * turn + 0.1)]
        for k, r in enumerate(radii)
    ]


TENTHS = st.integers(0, 10).map(lambda k: k / 10)
BALLS = st.builds(
    lambda x, y, r: {"center": [x, y], "radius": 0.03 + r / 4}, TENTHS, TENTHS, TENTHS
)
BOXES = st.builds(lambda x, y: {"from": [x, y], "to": [x + 0.2, y - 0.3]}, TENTHS, TENTHS)


@SEEDED
@given(st.none() | stars(), st.lists(BALLS | BOXES, max_size=3))
def test_the_boundary_encloses_the_domain(polygon, holes):
    try:
        problem = build(shape=polygon and {"polygon": polygon}, holes=dict(enumerate(holes)))
    except InputError as error:
        assume("empty" not in str(error))
        raise
    x = seeded(1)(40_000, 2)
    inside = torch.ones(len(x), dtype=torch.bool)
    if polygon:
        inside &= torch.from_numpy(Path(polygon).contains_points(x.numpy()))
    for hole in holes:
        if "radius" in hole:
            inside &= (x - torch.tensor(hole["center"])).norm(dim=1) > hole["radius"]
        else:
            inside &= ((x - torch.tensor(hole["from"])) * (x - torch.tensor(hole["to"])) > 0).any(1)
    assert (problem.domain.contains(x) != inside).sum() <= 2
    drawn = problem.domain.sample(4001, seeded()).x
    assert len(drawn) == 4001 and problem.domain.contains(drawn).all()
    torch.testing.assert_close(drawn.mean(0), x[inside].mean(0), rtol=0, atol=0.025)

    flux = torch.zeros(2, 3, dtype=torch.float64)  # ∮ n (1, x, y) ds = (0, area I)
    for name, length in measures(problem).items():
        points = on(problem, name, 1000)
        assert len(points) == 1000 and problem.domain.contains(points.x).all()
        assert problem.domain.contains(points.x + 1e-4 * points.normal).double().mean() < 0.1
        flux += length * points.normal.T @ torch.nn.functional.pad(points.x, (1, 0), value=1) / 1000
    expected = inside.double().mean() * torch.tensor([[0, 1, 0], [0, 0, 1.0]]).double()
    torch.testing.assert_close(flux, expected, rtol=0, atol=0.025)


@pytest.mark.parametrize("d", [1, 2, 3, 10, 100])
def test_a_ball_in_any_dimension(d):
    problem = build({"x": [-2, 4]}, d=d, shape={"center": 1, "radius": 3})
    assert list(problem.boundary.parts) == ["shape"]
    points = on(problem, "shape")
    torch.testing.assert_close(points.normal, (points.x - 1) / 3)
    torch.testing.assert_close(points.normal.norm(dim=1), torch.ones(500).double())
    volume = ((problem.domain.sample(4000, seeded()).x - 1).norm(dim=1) / 3) ** d
    assert volume.max() <= 1 + 1e-9 and volume.mean() == pytest.approx(0.5, abs=0.02)


def test_an_orthant_of_a_ball_keeps_its_flat_faces_in_twenty_dimensions():
    problem = build({"x": [0, 1]}, d=20, shape={"center": 0, "radius": 1})
    assert set(problem.boundary.parts) == {"shape", *(f"x{i}_min" for i in range(1, 21))}
    x = problem.terms[1].sample(300, seeded()).x
    assert (x >= 0).all() and (x.norm(dim=1) <= 1 + 1e-12).all()


def test_a_notch_removes_faces_and_adds_none_on_the_box():
    problem = build(holes={"notch": {"from": [0.5, 0], "to": [1, 0.5]}})
    lengths = {"x_min": 1, "x_max": 0.5, "y_min": 0.5, "y_max": 1, "notch": 1}
    assert measures(problem) == pytest.approx(lengths, abs=2e-3)
    assert contains(problem, [0.5, 0], [0.5, 0.5], [0.7, 0.5], [1, 0.5]) == [True] * 4
    assert contains(problem, [0.7, 0], [1, 0], [1, 0.2], [0.7, 0.2]) == [False] * 4


def test_the_seam_of_two_holes_is_no_boundary():
    holes = {
        "a": {"from": [0.2, 0.2], "to": [0.5, 0.6]},
        "b": {"from": [0.5, 0.2], "to": [0.8, 0.6]},
    }
    problem = build(holes=holes)
    assert measures(problem)["a"] == pytest.approx(1.0, abs=5e-3)
    assert contains(problem, [0.5, 0.4], [0.5, 0.6]) == [False, True]


def test_an_edge_on_the_box_is_the_shapes_unless_its_face_is_named():
    shape = {"polygon": [[0, 0], [1, 0], [0, 1], [0, 0]]}
    assert measures(build(shape=shape)) == pytest.approx({"shape": 2 + math.sqrt(2)}, abs=2e-3)
    problem = build(shape=shape, conditions={"y_min": "u = 0", "shape": "u_n = 0"})
    assert measures(problem) == pytest.approx({"y_min": 1, "shape": 1 + math.sqrt(2)}, abs=2e-3)
    with pytest.raises(InputError, match="conditions.y_max: this part is empty"):
        build(shape=shape, conditions={"y_max": "u = 0"})


def test_a_tiny_hole_gets_points_even_under_rest():
    problem = build(holes={"pin": {"center": [0.3, 0.4], "radius": 1e-7}})
    points = problem.terms[1].sample(100, seeded())
    offset = points.x - torch.tensor([0.3, 0.4], dtype=torch.float64)
    near = offset.norm(dim=1) < 2e-7
    assert near.sum() >= 3
    torch.testing.assert_close(points.normal[near], -offset[near] / 1e-7)


@pytest.mark.parametrize(
    "keys",
    [
        {"shape": {"polygon": [[0, 0], [1e-6, 0], [1, 1], [1 - 1e-6, 1]]}},
        {
            "shape": {"center": 0.5, "radius": 0.5},
            "holes": {"core": {"center": 0.5, "radius": 0.5 - 1e-7}},
        },
        {"variables": {"x": [0, 1e3], "y": [0, 1e-3]}, "holes": {"h": {"center": 0, "radius": 1}}},
        {
            "variables": {"x": [1e9, "1e9 + 1"], "y": [0, 1]},
            "shape": {"center": [1e9, 0], "radius": 1},
        },
        {
            "variables": {"x": [0, 2e-12], "y": [0, 2e-12]},
            "shape": {"center": 1e-12, "radius": 1e-12},
        },
    ],
)
def test_thin_domains_and_extreme_units(keys):
    problem = build(**keys)
    for term in problem.terms:
        x = term.sample(257, seeded()).x
        assert len(x) == 257 and problem.domain.contains(x).all()


def test_normals_of_a_slanted_edge_on_stretched_axes_with_time():
    variables = {"t": [0, 5], "x": [0, 4], "y": [0, 0.03]}
    conditions = {"x_min": "u = 0", "y_min": "u = 0", "shape": "u = 0", "t_min": "u = 0"}
    problem = build(variables, conditions, shape={"polygon": [[0, 0], [0, 0.03], [4, 0]]})
    edge, start = on(problem, "shape"), on(problem, "t_min")
    normal = torch.tensor([0, 0.03, 4], dtype=torch.float64)
    torch.testing.assert_close(edge.normal, (normal / normal.norm()).expand(500, 3))
    assert edge.x[:, 0].mean() == pytest.approx(2.5, abs=0.2)
    assert (start.x[:, 0] == 0).all() and problem.domain.contains(start.x).all()


def test_a_short_arc_of_a_huge_ball():
    problem = build(holes={"ground": {"center": [0.5, -1e6], "radius": 1e6 + 0.25}})
    assert measures(problem)["ground"] == pytest.approx(1, abs=2e-3)
    assert on(problem, "ground").x.mean(0).tolist() == pytest.approx([0.5, 0.25], abs=0.01)


def test_a_hole_in_one_dimension_has_two_ends():
    points = on(build({"x": [0, 4]}, holes={"gap": {"center": [2], "radius": 1}}), "gap", 2)
    assert points.x.tolist() == [[1], [3]] and points.normal.tolist() == [[1], [-1]]


def test_every_face_of_a_box_gets_its_points_and_the_source_alone_decides_them():
    term = build({"x": ["-pi", "2*pi"]}, d=10).terms[1]
    state = torch.get_rng_state()
    points = term.sample(40, seeded())
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(points.x, term.sample(40, seeded()).x)
    assert (points.normal == 1).sum(0).tolist() == (points.normal == -1).sum(0).tolist() == [2] * 10
    assert (points.x[points.normal == 1] == 2 * math.pi).all()
    assert (points.x[points.normal == -1] == -math.pi).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"shape": {"center": [5, 5], "radius": 1}}, "shape: .* empty"),
        ({"shape": {"from": [2, 2], "to": [3, 3]}}, "shape: .* empty"),
        ({"holes": {"all": {"center": 0.5, "radius": 2}}}, "holes: .* empty"),
        ({"variables": {"x": [1, 0]}}, "variables.x: .* empty"),
        ({"shape": {"center": 0, "radius": -1}}, "shape: radius: must be positive"),
        ({"shape": {"center": [0, 0, 0], "radius": 1}}, "shape: center: expected 2"),
        ({"shape": {"center": 0, "raduis": 1}}, "did you mean 'radius'"),
        ({"shape": {"polygon": [[0, 0], [1, 1], [1, 0], [0, 1]]}}, "edges 1 and 3 cross"),
        ({"shape": {"polygon": [[0, 0], [0.1, 0.3], [0.2, 0.6]]}}, "one line"),
        ({"holes": {"rest": {"center": 0, "radius": 0.1}}}, "reserved"),
        ({"holes": {"h": {"center": 0, "radius": 0.1}}, "periodic": ["x"]}, "in the same set"),
    ],
)
def test_impossible_domains_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        build(**keys)
