"""The narrow form's first weights, and a larger one that begins as the same function."""

import math
from collections.abc import Iterator

import torch
from numpy.random import Generator
from sympy import Expr
from torch import Tensor

from khcli.analysis.diffusion import log_of_size
from khcli.analysis.paths.cloud import Cloud
from khcli.analysis.paths.walker import normal
from khcli.jets import Points
from khcli.methods.narrow.model import Model
from khcli.methods.narrow.structure import variables_in
from khcli.problems.symbolic.algebra import add, subexpressions
from khcli.problems.symbolic.program import Field

SAMPLE = 2048  # points, on which the basis and the sums are scaled
DEPENDENT = 1e-3  # a sum that the earlier ones give to within this adds nothing
FIRST_GAIN, HIDDEN_GAIN, BIAS, LAST_GAIN = 0.7, 1.0, 0.5, 0.03
GENTLE_DEGREE = 12  # above it, weights are scaled down as the second derivatives grow
DATA_SUMS = 3  # that are taken from the given values, at most


@torch.no_grad()
def initialise(model: Model, cloud: Cloud, rng: Generator, earlier: Model | None = None) -> None:
    """New units and sums get random inputs. Beside `earlier` ones, they get no outputs yet."""
    network = model.network
    x = torch.cat([cloud.inside, cloud.edge])
    if network.form.far_field:
        x = model.region.core(SAMPLE, rng)
    most = max(SAMPLE // 8, min(SAMPLE, 2**19 // x.shape[1]))
    x = x[torch.from_numpy(rng.permutation(len(x))[:most])]
    _scale_basis(model, x)
    gains = [FIRST_GAIN, *[HIDDEN_GAIN] * (len(network.layers) - 2), LAST_GAIN]
    for layer, gain in zip(network.layers, gains, strict=True):
        layer[:] = gain * normal(rng, *layer.shape) / math.sqrt(layer.shape[1] - 1)
        layer[:, 0] = BIAS * min(gain, 1) * normal(rng, len(layer))
    if earlier is not None:
        network.layers[-1].zero_()
        own = network.state_dict()
        for name, old in earlier.network.state_dict().items():
            if name.startswith("layers") or name == "mixing":
                own[name][: len(old)] = 0
            own[name][tuple(map(slice, old.shape))] = old
    _choose_sums(model, x, cloud, rng, len(earlier.network.common) if earlier else 0)


@torch.no_grad()
def meet_wall_values(model: Model, rng: Generator) -> None:
    """A steady solution starts as the combination of its sums that is nearest to those values."""
    network, (x, values) = model.network, model.region.wall_values(SAMPLE // 8, rng)
    if len(x) and values.std() > 0 and not network.form.far_field:
        sums = torch.cat([network.sums_at(s) for s in model.unit(x).split(model.tile(0))], 1)
        target, last = (values - network.units[0]) / network.units[1], network.layers[-1]
        last.zero_()
        last[1:, 0] = _regress(sums, target)
        last[0, 0] = (target - last[1:, 0] @ sums).mean()


def _scale_basis(model: Model, x: Tensor) -> None:
    """Gram and Schmidt on the values of all variables, so that a higher p keeps the lower."""
    network, s = model.network, len(model.region.spatial)
    gram, totals = x.new_zeros(()), []
    for part in x.split(model.tile(0)):
        table = (
            network.table(model.unit(part), 0).first(network.functions)[:s, :, 0].transpose(0, 1)
        )
        table = torch.cat([torch.ones_like(table[:1]), table])
        gram = gram + table.flatten(1) @ table.flatten(1).T / (s * len(x))
        totals.append(table.sum(1))
    root = torch.linalg.cholesky(gram + 1e-9 * torch.diag(gram.diag() + 1e-9))
    network.mixing[:] = torch.linalg.inv(root)[1:]
    network.gains[:] = 1 / (network.mixing @ torch.cat(totals, 1)).std(1).clamp(min=math.sqrt(s))
    degrees = (torch.arange(network.functions) - network.powers).clamp(min=0)
    network.gains /= 1 + (degrees / GENTLE_DEGREE) ** 2


def _choose_sums(model: Model, x: Tensor, cloud: Cloud, rng: Generator, kept: int) -> None:
    """The first candidates that are independent, made uncorrelated and of unit spread."""
    network = model.network
    features = model.features(x)
    own = network.own.transpose(0, 1)  # [K, groups, functions]
    chosen = [torch.cat([network.common[k], own[k].flatten()]) for k in range(kept)]
    for k, weights in enumerate(_candidates(model, x, features, cloud, rng, not kept)):
        if len(chosen) == len(network.common):
            break
        size = (weights @ features).std()
        if chosen and k < 4 * network.sums + network.functions:
            earlier = torch.stack(chosen)
            weights = weights - _regress(earlier @ features, weights @ features) @ earlier
        if (left := (weights @ features).std()) > DEPENDENT * size:
            chosen.append(weights / left)
    network.common[:] = torch.stack(chosen)[:, : network.functions]
    own[:] = torch.stack(chosen)[:, network.functions :].view(own.shape)


def _candidates(
    model: Model, x: Tensor, features: Tensor, cloud: Cloud, rng: Generator, first: bool
) -> Iterator[Tensor]:
    """Weights for a sum: those in the given values, single variables, then the basis in turn."""
    region, network = model.region, model.network
    if first and not (region.is_density or network.form.far_field) and len(region.spatial) > 1:
        if region.steady:
            edge, values = region.wall_values(len(x), rng)
            values = values[None]
        else:
            edge = cloud.edge[: 2 * SAMPLE]
            values = Field(_sums_in_data(model), region.problem.space)(Points(edge))
            values = values if len(values) else model.given(edge)[None]
        if len(edge) > 1:
            at_edge = model.features(edge)
            yield from (_regress(at_edge, target) for target in values.nan_to_num(0, 0, 0))
    if len(region.spatial) <= len(network.common):
        yield from (_regress(features, target) for target in x.T[region.spatial])
    yield from torch.eye(network.functions, len(features), dtype=torch.float64)
    while True:
        yield normal(rng, len(features))


def _sums_in_data(model: Model) -> list[Expr]:
    """The parts of the given values that are sums of functions of one or two variables.

    The logarithm of a product is such a sum too.
    """
    problem, found = model.region.problem, []
    for part in subexpressions(model.region.diffusion.data):
        if part.is_Mul and len(variables_in(problem, part)) > 1:
            part = log_of_size(part)
        if part.is_Add:
            total = add(*(term for term in part.args if len(variables_in(problem, term)) in (1, 2)))
            if (count := len(variables_in(problem, total))) > min(
                2, len(problem.domain.spatial) - 1
            ):
                found.append((count, total))
    return [total for _, total in sorted(found, key=lambda each: -each[0])[:DATA_SUMS]]


def _regress(features: Tensor, target: Tensor) -> Tensor:
    """Least squares with a free constant: features [P, N] and target [N] -> weights [P]."""
    features, target = features - features.mean(1, keepdim=True), target - target.mean()
    wide = len(features) > features.shape[1]
    gram = features.T @ features if wide else features @ features.T
    gram.diagonal().add_(1e-9 * gram.diagonal().mean() + 1e-300)
    if wide:
        return features @ torch.linalg.solve(gram, target)
    return torch.linalg.solve(gram, features @ target)
