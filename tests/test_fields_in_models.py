"""Several fields, and derivatives past the second, against nested autograd in the user's units."""

import pytest
import torch

from khcli.errors import InputError
from khcli.jets import Needs, Points
from khcli.models.network import Blueprint
from khcli.models.solution import Solution

SECOND = Needs((0, 1), (((0, 0, 1.0), (1, 1, 2.0)),))
FOURTH = Needs(SECOND.first, SECOND.second, ((0, 0, 1), (0, 0, 1, 1), (1, 1, 1, 1)))
WEDGE = {"at": [1.5, 0.0], "axes": [[-1.0, 0.0], [0.0, 1.0]], "bent": False, "powers": [0.6]}


def blueprint(network, fields, **more):
    shape = (0.0, -1.0), (1.0, 3.0), 4, 1, 4, 1, 6, 3, "tanh"
    options = {"grid": 4, "width": 4, "depth": 1, "rank": 2}
    return Blueprint(f"khcli.models.{network}", *shape, options=options, fields=fields, **more)


def nested(model, x, needs):
    x = x.clone().requires_grad_()

    def along(u, axes):
        for i in axes:
            u = torch.autograd.grad(u.sum(), x, create_graph=True, materialize_grads=True)[0][:, i]
        return u

    fields = model(x).view(len(x), -1).T
    return torch.stack(
        [sum(w * along(u, axes) for axes, w in op) for u in fields for op in needs.operators]
    )


@pytest.mark.parametrize("network", ["khorder.KHOrder", "pinn.Pinn", "kst.Kst"])
@pytest.mark.parametrize("needs", [SECOND, FOURTH], ids=["second", "fourth"])
@pytest.mark.parametrize(("fields", "wedges"), [(1, []), (2, []), (2, [WEDGE])])
def test_jets_come_field_by_field(network, needs, fields, wedges):
    torch.manual_seed(0)
    plan = blueprint(network, fields, wedges=wedges)
    model = Solution(plan, [3.0, -1.0][:fields], [2.0, 0.5][:fields]).double()
    parameters = list(model.parameters())
    assert plan.size == sum(parameter.numel() for parameter in parameters)
    for parameter in parameters:
        parameter.data.add_(0.2 * torch.randn_like(parameter))
    pool, index = torch.rand(9, 2, dtype=torch.float64), torch.randint(9, (20, 2))
    x = pool.gather(0, index)
    assert model(x).shape == ((20,) if fields == 1 else (20, fields))
    expected = nested(model, x, needs)
    cotangent = torch.randn_like(expected)
    gradients = torch.autograd.grad(expected, parameters, cotangent)
    torch.testing.assert_close(model.jet(x, needs), expected)
    for rows, jet in model.tiles(Points(x, pool=pool, index=index), needs, most=10):
        torch.testing.assert_close(jet, expected[:, rows])
        jet.backward(cotangent[:, rows])
    torch.testing.assert_close([parameter.grad for parameter in parameters], list(gradients))


def test_each_field_has_its_own_units_and_weights():
    model, x = Solution(blueprint("pinn.Pinn", 2), [3.0, -1.0], 2.0), torch.rand(5, 2)
    s = (x - torch.tensor([0.5, 1.0])) / torch.tensor([0.5, 2.0])
    first, second = (network(s) for network in model.network.copies)
    assert not torch.allclose(first, second)
    torch.testing.assert_close(model(x), torch.stack([3 + 2 * first, 2 * second - 1], 1))


def test_tnn_refuses_several_fields():
    with pytest.raises(InputError, match="one real field"):
        Solution(blueprint("tnn.Tnn", 2))
