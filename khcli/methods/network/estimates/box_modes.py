"""The error equation on a box, solved in the operator's own modes, which are what resonates.

If L = c + Σ_i (a_i ∂_i² + b_i ∂_i), with conditions that are constant along each face, its modes
are products φ of one function for each axis. With the adjoint mode ψ and the eigenvalue λ, Green's
formula gives the error's share of a mode:

    λ ⟨ψ, e⟩ = −⟨ψ, r⟩ − Σ_i [a_i (ψ ∂_i e − e ∂_i ψ) + b_i ψ e] between the ends of axis i.

The conditions' residuals give the bracket. Time is one more axis, by Laplace's transform.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import torch
from numpy.polynomial import legendre
from torch import Tensor

from khcli.jets import Points
from khcli.methods.network.estimates.error_equation import ErrorEquation
from khcli.methods.network.planning import cost
from khcli.problems.terms import Term

DEGREE, ALONG_AXIS = 64, 32  # polynomials give about half as many modes as their degree
FREQUENCIES = 48  # in time, of either sign
PRODUCTS = 160  # of modes, in each of two groups of axes; all pairs of them are used
PROBES = 128  # points at which coefficients are read
CONSTANT = 1e-6  # a coefficient that varies by less, or is smaller, relative to the others
PER_PRODUCT = 4e-9  # seconds, for one factor of a mode at one point


class NoModes(Exception):
    """The operator is not of this form. The message says why."""


@dataclass(frozen=True)
class Axis:
    """The K modes of a ∂² + b ∂ along one axis, the slowest first.

    mode, adjoint: [N] -> [N, K], such that the mean of φ_j ψ_k over the range is δ_jk
    from_ends:     [J, K]: Green's bracket over the length, for a unit residual of each condition
    """

    eigenvalues: Tensor
    mode: Callable[[Tensor], Tensor]
    adjoint: Callable[[Tensor], Tensor]
    from_ends: Tensor


class BoxModes:
    """eigenvalues: [A, B], for each pair of a product from the first group and from the second
    blur:        how far a varying c may move them
    complete:    whether every mode that is left out lies beyond the resonance
    """

    def __init__(self, equation: ErrorEquation) -> None:
        self.equation, problem = equation, equation.problem
        if not problem.domain.is_box or problem.domain.regions:
            raise NoModes("the domain is no plain box")
        if len(problem.unknowns) > 1 or problem.data is not None:
            raise NoModes("there are several unknowns, or measured data")
        x = equation.inside(PROBES)
        _, c, b, a = self._equation_at(x)
        diagonal, spatial = a.diagonal().T, problem.domain.spatial
        first, second = (
            b / equation.width[:, None],
            a / equation.width.outer(equation.width)[..., None],
        )
        others = [first[spatial], second - torch.diag_embed(second.diagonal()).permute(1, 2, 0)]
        others += [each - each.mean(-1, keepdim=True) for each in (first, second)]
        if not max(each.abs().max() for each in others) <= CONSTANT * second.abs().max():
            raise NoModes("the derivatives' coefficients vary, or there is a drift or a mixed one")
        self.axes = [
            self._axis(i, complex(diagonal[i, 0]), complex(b[i, 0]), x) for i in range(len(b))
        ]
        half = len(spatial) // 2
        self.groups = [spatial[:half], spatial[half:]]
        if problem.time is not None:
            self.groups = [[problem.time], spatial]
        self.products, sums = zip(*map(self._slowest_products, self.groups), strict=True)
        self.eigenvalues = c.mean() + sums[0][:, None] + sums[1]
        self.blur = float((c - c.mean()).abs().square().mean().sqrt())
        # The residual's slow part alone can resonate in time, and some of it is always covered.
        self.complete = problem.time is not None or all(
            self._first_left_out(group, own) + other[0].abs() > c.mean().abs()
            for group, own, other in zip(self.groups, sums, sums[::-1], strict=True)
        )

    @property
    def point_seconds(self) -> float:
        """What `solve` costs for each of its points."""
        term = self.equation.problem.equations[0]
        parts = len(self.equation.problem.equations)
        return 2 * (parts * self.equation.point_seconds(term) + self._algebra_seconds)

    def solve(self, n: int) -> Tensor:
        """[A, B]: the error's coefficients, from n fresh points inside and n on the faces."""
        x = self.equation.inside(n)
        factors = self._factors(x, adjoint=True)
        factors[0] = factors[0] * self._equation_at(x)[0][:, None]
        right = self._mean_product(factors)
        for i, axis in enumerate(self.axes):
            x = self.equation.inside(max(n // len(self.axes), PROBES))
            factors = self._factors(x, adjoint=True)
            factors[i] = self._conditions_at(i, x)[0].T @ axis.from_ends
            right += self._mean_product(factors)
        return -right / self.eigenvalues

    def values(self, x: Tensor, coefficients: Tensor) -> Tensor:
        """[N, d] and [S, A, B] -> [S, N, F]."""
        left, right = self._grouped(self._factors(x, adjoint=False))
        e = ((left @ coefficients.to(left.dtype)) * right).sum(-1)
        return torch.view_as_real(e)[..., : self.equation.u.shape[1]].double()

    @property
    def _algebra_seconds(self) -> float:
        tables = len(self.axes) * (PRODUCTS + 2 * DEGREE)
        return PER_PRODUCT * tables + 4 * self.eigenvalues.numel() / cost.SINGLE

    def _factors(self, x: Tensor, adjoint: bool) -> list[Tensor]:
        self.equation.spent += len(x) * self._algebra_seconds
        pairs = zip(self.axes, x.T, strict=True)
        return [(axis.adjoint if adjoint else axis.mode)(column) for axis, column in pairs]

    def _grouped(self, factors: list[Tensor]) -> list[Tensor]:
        """[N, K] for each axis -> [N, A] and [N, B]. Single precision is ample for an error."""
        found = []
        for group, products in zip(self.groups, self.products, strict=True):
            product = torch.ones(len(products), len(factors[0]), dtype=torch.complex64)
            for i, chosen in zip(group, products.T, strict=True):
                product *= factors[i].T.to(product.dtype).contiguous()[chosen]
            found.append(product.T)
        return found

    def _mean_product(self, factors: list[Tensor]) -> Tensor:
        sizes = [each.abs().max().clamp(min=1e-300) for each in factors]  # against underflow
        left, right = self._grouped([each / s for each, s in zip(factors, sizes, strict=True)])
        return (left.T @ right).to(torch.complex128) * math.prod(sizes) / len(left)

    def _slowest_products(self, group: list[int]) -> tuple[Tensor, Tensor]:
        """The modes [P, len(group)] of the slowest products, and their eigenvalues [P]."""
        chosen, sums = torch.zeros(1, 0, dtype=torch.int64), torch.zeros(1, dtype=torch.complex128)
        for i in group:
            own = self.axes[i].eigenvalues
            sums = (sums[:, None] + own).flatten()
            kept = sums.abs().argsort(stable=True)[:PRODUCTS]
            chosen = torch.cat([chosen[kept // len(own)], (kept % len(own))[:, None]], 1)
            sums = sums[kept]
        return chosen, sums

    def _first_left_out(self, group: list[int], sums: Tensor) -> float:
        limits = [self.axes[i].eigenvalues[-1] for i in group] + [sums[-1]] * (
            len(sums) == PRODUCTS
        )
        return min((float(each.abs()) for each in limits), default=math.inf)

    def _law(self, terms: Sequence[Term], points: Points) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """One real term, or the two parts of a complex one: r, and c, b and a of its slope."""
        if any(term.needs.order > 2 for term in terms):
            raise NoModes("there are derivatives above the second")
        rs, slopes, d = [], [], len(self.equation.width)
        for term in terms:
            r, slope = self.equation.linearise(term, points)
            if term.linear and (slope == slope[:, :1]).all():  # a is large: d² for each point
                slope = slope[:, :1]
            rs.append(r)
            slopes.append(
                [term.needs.coefficients(own, d) for own in slope.split(term.needs.channels)]
            )
        if not self.equation.problem.complex:
            c, b, a = (each + 0j for each in slopes[0][0])
            return rs[0] + 0j, c, b, a
        if len(terms) != 2:
            raise NoModes("a condition holds for only one part of the complex unknown")
        # By re u and by im u, the slopes of a complex linear term are s and i s.
        by_re, by_im = (
            [re + 1j * im for re, im in zip(*each, strict=True)]
            for each in zip(*slopes, strict=True)
        )
        for s, other in zip(by_re, by_im, strict=True):
            if (other - 1j * s).abs().max() > CONSTANT * s.abs().max():
                raise NoModes("a term depends on the unknown's conjugate")
        return rs[0] + 1j * rs[1], by_re[0], by_re[1], by_re[2]

    def _equation_at(self, x: Tensor) -> tuple[Tensor, ...]:
        """r, c, b and a, over the coefficient of the Laplacian."""
        problem = self.equation.problem
        r, c, b, a = self._law(problem.equations, Points(x))
        leading = a.diagonal().T[problem.domain.spatial].sum(0)
        if not (leading.abs() > 0).all():
            raise NoModes("the equation has no second derivatives in space")
        return tuple(each / leading for each in (r, c, b, a))

    def _conditions_at(self, i: int, x: Tensor) -> tuple[Tensor, Tensor]:
        """On the two faces across axis i: the residuals [J, N] of the conditions, and their slopes
        [J, 4] by u and ∂u at the lower face and at the upper one."""
        problem, parts = self.equation.problem, 1 + self.equation.problem.complex
        rows: dict[tuple[Term, int], tuple[Tensor, Tensor]] = {}
        for side, face in enumerate(problem.faces(i)):
            points = Points(x.clone(), torch.zeros_like(x))
            assert points.normal is not None
            points.x[:, i], points.normal[:, i] = problem.domain.ends[side, i], 2 * side - 1
            for terms in _by_law(problem.conditions[face], parts):
                r, c, b, a = self._law(terms, points)
                own = torch.stack([c, b[i]])
                along = b[torch.arange(len(b)) != i]
                if a.any() or along.any() or not torch.allclose(own, own[:, :1], CONSTANT, 0):
                    raise NoModes(f"the condition on {face} is more than a constant Robin one")
                slope = torch.zeros(4, dtype=torch.complex128)
                slope[2 * side : 2 * side + 2] = own[:, 0]
                key = terms[0], 0 if terms[0].paired else side
                rows[key] = (r + rows[key][0], slope + rows[key][1]) if key in rows else (r, slope)
        if not rows:
            raise NoModes(f"there is no condition across {problem.variables[i]}")
        residuals, slopes = zip(*rows.values(), strict=True)
        return torch.stack(residuals), torch.stack(slopes)

    def _axis(self, i: int, a: complex, b: complex, x: Tensor) -> Axis:
        start, length = float(self.equation.problem.domain.lower[i]), float(self.equation.width[i])
        conditions = self._conditions_at(i, x)[1]
        if i == self.equation.problem.time:
            if conditions[:, 2:].any():
                raise NoModes("there is a condition at the end of time")
            eigenvalues, mode, adjoint, ends = _in_time(start, length)
            eigenvalues = a * eigenvalues**2 + b * eigenvalues
        else:
            if len(conditions) != 2 or not a:
                raise NoModes("the equation is not of second order along every axis")
            eigenvalues, mode, adjoint, ends = _in_space(start, length, conditions.numpy())
            eigenvalues = a * eigenvalues
        value0, slope0, value1, slope1 = ends
        bracket = torch.stack(
            [a * slope0 - b * value0, -a * value0, b * value1 - a * slope1, a * value1]
        )
        # The conditions fix e and ∂e at the ends only in part, and ψ is blind to the rest.
        return Axis(eigenvalues, mode, adjoint, -torch.linalg.pinv(conditions).T @ bracket / length)


def _by_law(terms: list[Term], parts: int) -> list[list[Term]]:
    """A complex condition's two parts follow each other; periodicity has all of re u first."""
    if terms and terms[0].paired:
        count = len(terms) // parts
        return [terms[k::count] for k in range(count)]
    return [terms[k : k + parts] for k in range(0, len(terms), parts)]


Functions = tuple[Tensor, Callable[[Tensor], Tensor], Callable[[Tensor], Tensor], Tensor]
"""Eigenvalues [K], φ, ψ, and ψ and ∂ψ at the lower end and at the upper one [4, K]."""


def _in_space(start: float, length: float, conditions: np.ndarray) -> Functions:
    """The modes of ∂², by Galerkin's method among the polynomials that meet the conditions."""
    slope = np.pad(legendre.legder(np.eye(DEGREE + 1)), ((0, 1), (0, 0))) * 2 / length
    low, high = legendre.legvander(np.array([-1.0, 1.0]), DEGREE)
    ends = np.stack([low, low @ slope, high, high @ slope])
    constraints = conditions @ ends
    basis = scipy.linalg.null_space(constraints / np.abs(constraints).max(1, keepdims=True))
    means = basis.T / (2 * np.arange(DEGREE + 1) + 1)  # of P_j P_k
    eigenvalues, vectors = scipy.linalg.eig(means @ slope @ slope @ basis, means @ basis)
    slowest = np.abs(eigenvalues).argsort()[:ALONG_AXIS]
    modes = (basis @ vectors)[:, slowest]
    adjoints = (basis @ np.linalg.inv(means @ basis @ vectors).T)[:, slowest]

    def series(coefficients: np.ndarray) -> Callable[[Tensor], Tensor]:
        return lambda x: torch.from_numpy(
            legendre.legvander(2 * (x.numpy() - start) / length - 1, DEGREE) @ coefficients
        )

    at_ends = torch.from_numpy(ends @ adjoints)
    return torch.from_numpy(eigenvalues[slowest]), series(modes), series(adjoints), at_ends


def _in_time(start: float, length: float) -> Functions:
    """The modes exp(z t) of ∂: a Fourier series over twice the time, for e exp(−t / length).

    That damping makes the series' next period, and so the residual's future, count for little.
    """
    z = (1 + 1j * math.pi * torch.arange(-FREQUENCIES, FREQUENCIES + 1).double()) / length
    ends = torch.stack([torch.ones_like(z), -z, 0 * z, 0 * z])
    return (
        z,
        lambda t: ((t[:, None] - start) * z).exp() / 2,
        lambda t: ((start - t[:, None]) * z).exp(),
        ends,
    )
