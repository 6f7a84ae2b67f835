"""The boundary weight of Wang, Teng and Perdikaris (2021), in the form that their code has."""

import torch

from khcli.methods.network.training.objective import Batch, Objective

EVERY = 10  # steps between updates of β


def annealed_gradient(objective: Objective, batch: Batch) -> list[float]:
    """`Objective.gradient`, taken in two halves so that β can be updated from them for free.

    With r = max|∇L_f| / (mean over layers of mean|∇L_b|), over weight matrices only,
    β ← 0.9 β + 0.1 r / β. The form without the division by β grows until u collapses to 0.
    """
    inside = [part for part in batch if not part.term.on_boundary]
    boundary = [part for part in batch if part.term.on_boundary]
    if not inside or not boundary:
        return objective.gradient(batch)
    inside_losses, of_inside = iter(objective.gradient(inside)), objective.gradients
    boundary_losses = iter(objective.gradient(boundary, weighted=False))
    of_boundary = objective.gradients
    largest = torch.stack([g.abs().max() for g in _matrices(of_inside)]).max()
    mean = torch.stack([g.abs().mean() for g in _matrices(of_boundary)]).mean()
    if mean > 0:
        objective.beta = 0.9 * objective.beta + 0.1 * float(largest) / float(mean) / objective.beta
    for gradient, other in zip(of_boundary, of_inside, strict=True):
        gradient.mul_(objective.beta).add_(other)
    return [next(boundary_losses if part.term.on_boundary else inside_losses) for part in batch]


def _matrices(gradients: list[torch.Tensor]) -> list[torch.Tensor]:
    """Those of the weight matrices; or all, for a network that has none."""
    return [g for g in gradients if g.dim() > 1] or gradients
