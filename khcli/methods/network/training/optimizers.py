"""Adam, SOAP and L-BFGS, each as a stage of training."""

import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from khcli.config import schema
from khcli.methods.network.planning.cost import LONGEST_PRECONDITIONED
from khcli.methods.network.training import annealing
from khcli.methods.network.training.objective import Batch, Objective
from khcli.models.layers import layers_of

LINE_SEARCH = 25  # evaluations of the loss in one step of L-BFGS, at most
HUGE_LOSS = 1e30  # stands for a loss that is not finite, so that the line search steps back


class Stepper(ABC):
    """An optimizer at work on an objective."""

    stopped: str | None = None  # why it cannot go on

    @abstractmethod
    def step(self, number: int, fraction: float) -> tuple[Batch, list[float]]:
        """Takes step `number` of the run, `fraction` of the way through this stage.

        Returns its batch and each term's loss before the step, or raises Diverged and leaves the
        weights as they were.
        """

    @abstractmethod
    def state(self) -> dict[str, Any]: ...

    @abstractmethod
    def restore(self, state: dict[str, Any]) -> None: ...


class _Torch(Stepper):
    optimizer: torch.optim.Optimizer

    def state(self) -> dict[str, Any]:
        return self.optimizer.state_dict()

    def restore(self, state: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(state)


class _FirstOrder(_Torch):
    objective: Objective
    anneal: bool
    taken: int = 0

    @abstractmethod
    def rate(self, fraction: float) -> float: ...

    def step(self, number: int, fraction: float) -> tuple[Batch, list[float]]:
        batch = self.objective.draw(number)
        if self.anneal and number % annealing.EVERY == 0:
            losses = annealing.annealed_gradient(self.objective, batch)
        else:
            losses = self.objective.gradient(batch)
        self.objective.require_finite(batch, losses)
        self.optimizer.param_groups[0]["lr"] = self.rate(fraction)
        self.update()
        self.taken += 1
        return batch, losses

    def update(self) -> None:
        self.optimizer.step()

    def state(self) -> dict[str, Any]:
        return {**super().state(), "taken": self.taken}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.taken = state["taken"]


class Adam(_FirstOrder):
    def __init__(self, objective: Objective, options: schema.Adam, anneal: bool) -> None:
        self.objective, self.options, self.anneal = objective, options, anneal
        self.optimizer = torch.optim.Adam(objective.parameters, options.lr, fused=True)

    def rate(self, fraction: float) -> float:
        decays = math.floor(fraction * self.options.decays + 1e-9)  # 1e-9 undoes rounding
        return self.options.lr * self.options.decay**decays


class Soap(_FirstOrder):
    """It sees each layer as one matrix [W | b], which halves the number of its small products.

    It works on `Solution.device`. For an Apple GPU, which lacks eigh and qr, that is the CPU.
    """

    def __init__(self, objective: Objective, options: schema.Soap, anneal: bool) -> None:
        from pytorch_optimizer import SOAP  # a second to import

        self.objective, self.options, self.anneal = objective, options, anneal
        self.blocks, self.device = _blocks(objective), objective.solution.device
        self.matrices = [self._joined(block) for block in self.blocks]
        self.optimizer = SOAP(
            self.matrices,
            options.lr or 0.0,
            betas=(options.beta1, options.beta2),
            weight_decay=0.0,
            precondition_frequency=options.refresh,
            precondition_1d=True,
            max_precondition_dim=LONGEST_PRECONDITIONED,
            eps=1e-12,
        )

    def rate(self, fraction: float) -> float:
        rising = (self.taken + 1) / (self.options.warmup + 1)
        falling = (1 - fraction) / self.options.cooldown if self.options.cooldown else 1.0
        return self.optimizer.defaults["lr"] * min(rising, falling, 1.0)

    @torch.no_grad()
    def update(self) -> None:
        for block, matrix in zip(self.blocks, self.matrices, strict=True):
            matrix.grad = self._joined([p.grad for p in block if p.grad is not None])
        self.optimizer.step()
        for block, matrix in zip(self.blocks, self.matrices, strict=True):
            parts = [matrix] if len(block) == 1 else [matrix[:, :-1], matrix[:, -1]]
            for parameter, part in zip(block, parts, strict=True):
                parameter.copy_(part)

    def _joined(self, block: list[Tensor]) -> Tensor:
        return (block[0] if len(block) == 1 else torch.column_stack(block)).detach().to(self.device)


def _blocks(objective: Objective) -> list[list[Tensor]]:
    """Every trained parameter once: [W, b] for each layer, then the others one by one."""
    left = {id(parameter): parameter for parameter in objective.parameters}
    pairs = [
        [left.pop(id(layer.weight)), left.pop(id(layer.bias))]
        for layer in layers_of(objective.solution)
        if id(layer.weight) in left and id(layer.bias) in left
    ]
    return [*pairs, *([parameter] for parameter in left.values())]


class Lbfgs(_Torch):
    """One iteration a step. It has no tolerance: only the steps or the time end it."""

    def __init__(self, objective: Objective, options: schema.Lbfgs, anneal: bool) -> None:
        self.objective, self.options = objective, options
        self.optimizer = torch.optim.LBFGS(
            objective.parameters,
            max_iter=1,
            max_eval=LINE_SEARCH,
            tolerance_grad=0.0,
            tolerance_change=0.0,
            history_size=options.history,
            line_search_fn="strong_wolfe",
        )
        self.norm = 0.0
        self.drawn: tuple[int, Batch] | None = None
        self.last: tuple[Tensor, list[float], list[Tensor]] | None = None

    def step(self, number: int, fraction: float) -> tuple[Batch, list[float]]:
        objective, epoch = self.objective, number // self.options.resample
        if self.drawn is None or self.drawn[0] != epoch:
            self.drawn, self.last = (epoch, objective.draw(epoch, 1)), None
        batch = self.drawn[1]
        losses = self._evaluate(batch)
        objective.require_finite(batch, losses)
        if number % self.options.resample == 0 or not self.norm:
            # Curvature pairs hold for one set of points. torch drops a pair whose y·s is under
            # 1e-10, so the loss is measured in units of its value here.
            self.optimizer.state.clear()
            self.norm = objective.total(batch, losses) or 1.0

        def closure() -> float:
            total = objective.total(batch, self._evaluate(batch)) / self.norm
            for parameter in objective.parameters:
                assert parameter.grad is not None
                parameter.grad = (parameter.grad / self.norm).nan_to_num(0.0, 0.0, 0.0)
            return total if math.isfinite(total) else HUGE_LOSS

        self.optimizer.step(closure)
        return batch, losses

    def _evaluate(self, batch: Batch) -> list[float]:
        """The gradient. Each step starts where the last one's search ended, so that one is kept."""
        parameters = self.objective.parameters
        at = torch.cat([parameter.detach().flatten() for parameter in parameters])
        if self.last is None or not torch.equal(at, self.last[0]):
            self.last = at, self.objective.gradient(batch), self.objective.gradients
        for parameter, gradient in zip(parameters, self.last[2], strict=True):
            parameter.grad = gradient
        return self.last[1]

    def state(self) -> dict[str, Any]:
        return {**super().state(), "norm": self.norm}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.norm = state["norm"]
