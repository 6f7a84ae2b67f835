"""The weak form on a product of bases, as a linear system of tensor trains."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache

import numpy as np

from khcli.analysis.weak_form import Integral, WeakForm
from khcli.methods.tensor_train.core.algebra import Array, Train, times
from khcli.methods.tensor_train.core.kronecker import Pencil
from khcli.methods.tensor_train.core.linear import System
from khcli.methods.tensor_train.core.products import Product, sum_of_products
from khcli.methods.tensor_train.integrals import MEAN, Integrals, Line, without_number
from khcli.problems.symbolic.algebra import ZERO, multiply

LIGHTEST = 1e-8  # of the largest: the least weight in a sum of one-axis operators


def assemble(form: WeakForm, integrals: Integrals, sizes: Array) -> System:
    """For the fields in units of their `sizes`."""
    operators: dict[tuple[int, int], list[Product[Line]]] = defaultdict(list)
    loads = defaultdict(list)  # one train for each formula, since they would share no ranks
    walls = defaultdict(set)
    for integral in (each for each in form.integrals if each.wall):
        walls[without_number(integral.coefficient)[1]].add(integral.wall)
    integrals.on_many_walls = {formula for formula, own in walls.items() if len(own) > 2}
    for integral in form.integrals:
        e, f = integral.equation, integral.field
        if f is not None:
            operators[e, f].append(integrals.product(integral, sizes[f]))
        for source, from_start in _sources(form, integral, integrals):
            formula = without_number(source.coefficient)[1]
            loads[e, formula].append(integrals.product(source, -1.0, from_start))
    for f in form.floating:
        row = [product for (e, _), each in operators.items() if e == f for product in each]
        operators[f, f].append(_zero_mean(row[0], integrals))

    def summed(products: list[Product[Line]]) -> Train:
        return sum_of_products(products, integrals.core, integrals.meter)

    is_sum = len(sizes) == 1 and all(map(_acts_along_one_axis, operators[0, 0]))
    system = System(
        {key: summed(products) for key, products in operators.items()},
        [(e, [core[:, :, 0] for core in summed(products)]) for (e, _), products in loads.items()],
        [_one_axis_sum(operators.get((f, f), []), integrals) for f in range(len(sizes))],
        is_sum,
    )
    return system if form.start is None else _made_positive(system, form, integrals)


def _acts_along_one_axis(product: Product[Line]) -> bool:
    acting = [each for each in product.factors if each.coefficient is not None or not each.is_plain]
    return len(acting) <= 1 and all(each.trial != MEAN for each in acting)


def _made_positive(system: System, form: WeakForm, integrals: Integrals) -> System:
    """With other test functions in time. The solution stays, but the projections onto a train's
    states gain a positive Hermitian part, without which they can be singular.

    The tests fade with time, as in an energy estimate. An equation of second order is integrated
    once, since ∂_t and its inverse are positive and its square is not.
    """
    assert integrals.space.time is not None
    k = integrals.place[integrals.space.time]
    tests = [
        integrals.bases[k].energy_tests(is_second_order=(e, 1) in form.initial)
        for e in range(len(system.sums))
    ]

    def tested(e: int, train: Train) -> Train:
        core = train[k]
        new = times(tests[e], core.reshape(*core.shape[:2], -1)).reshape(core.shape)
        return [*train[:k], new, *train[k + 1 :]]

    sums = [list(pencils) for pencils in system.sums]
    for test, pencils in zip(tests, sums, strict=True):
        old = pencils[k]
        weight = test if old.weight is None else test @ old.weight
        pencils[k] = Pencil(test @ old.operator, weight, old.meter)
    return System(
        {(e, f): tested(e, train) for (e, f), train in system.operators.items()},
        [(e, tested(e, train)) for e, train in system.loads],
        sums,
        system.is_sum,
    )


def _sources(
    form: WeakForm, integral: Integral, integrals: Integrals
) -> Iterator[tuple[Integral, int]]:
    """Itself, if it is one; or those by which the initial values enter its derivative in time."""
    if integral.field is None:
        yield integral, 0
    elif form.start is not None:
        in_space = [axis for axis in integral.trial if axis != integrals.space.time]
        order = len(integral.trial) - len(in_space)
        for k in range(order):
            value = integrals.space.along(form.initial[integral.field, k], in_space)
            if (coefficient := multiply(integral.coefficient, value)) is not ZERO:
                yield integral._replace(coefficient=coefficient, field=None, trial=()), order - k


def _zero_mean(like: Product[Line], integrals: Integrals) -> Product[Line]:
    """mean(u) · mean(v) over space, which fixes a floating field. Any weight would do: this one is
    what another term of the equation has for the longest wave."""
    spatial = [integrals.place[axis] for axis in integrals.space.spatial]
    wavenumber = np.pi / max(integrals.bases[k].mesh.length for k in spatial)
    order = sum(line.test + line.trial for line in like.factors)
    lines = [Line(k, trial=MEAN if k in spatial else 0) for k in range(len(integrals.axes))]
    return Product(like.weight * wavenumber**order, lines, 0)


def _one_axis_sum(products: list[Product[Line]], integrals: Integrals) -> list[Pencil]:
    """S_k and W_k of an operator Σ_k S_k ⊗ Π_{j≠k} W_j that is near the sum of these products.

    A term that differentiates along one axis goes to its S, with its coefficient averaged over the
    other axes. Mixed derivatives are left out. A term with no derivative is spread over all S.
    W_k multiplies by the profile that the diffusion along the other axes has along axis k.
    """
    bases, profile = integrals.bases, cache(lambda lines, k: _profile(lines, k, integrals))
    terms: list[dict[Line, Array | complex]] = [defaultdict(float) for _ in bases]
    weights: list[Array] = [np.zeros(1) for _ in bases]
    shift = 0.0 if products else 1.0
    for product in products:
        weight, lines = product.weight, product.factors
        own = [line for line in lines if not line.is_plain and line.trial != MEAN]
        varying = tuple(line for line in lines if line.coefficient is not None)
        mean = weight * profile(varying, None).item()
        for line in own if len(own) == 1 else ():
            terms[line.place][line._replace(coefficient=None)] += weight * profile(
                varying, line.place
            )
            if line.test and line.side is None and mean:
                for k in {other.place for other in varying} - {line.place}:
                    weights[k] = weights[k] + np.abs(weight * profile(varying, k) / mean) - 1
        if not own:
            shift += mean
            for line in varying:
                terms[line.place][Line(line.place)] += weight * profile(varying, line.place) - mean

    pencils = []
    for k, own_terms in enumerate(terms):
        excess = weights[k] / max(len(integrals.space.spatial) - 1, 1)
        values = np.maximum(1 + excess, LIGHTEST * (1 + excess).max())
        matrices = [
            integrals.integrated(line, np.reshape(each, (1, -1, 1)))[0, :, :, 0]
            for line, each in [(Line(k), values), *own_terms.items()]
        ]
        operator = sum(matrices[1:], matrices[0] * shift / len(bases))
        pencils.append(Pencil(operator, matrices[0] if excess.any() else None, integrals.meter))
    return pencils


def _profile(lines: tuple[Line, ...], place: int | None, integrals: Integrals) -> Array:
    """[nodes or 1]: the coefficient of these lines, averaged over all variables but that one."""
    row = np.ones((1, 1))
    for line in lines:
        values = integrals.values(line)
        if line.place != place and values.shape[1] > 1:
            values = (integrals.bases[line.place].weights @ values)[:, None]
        row = (row[:, None] @ values.swapaxes(0, 1))[:, 0]
    integrals.meter.spend(calls=2 * len(lines))
    return row[:, 0]
