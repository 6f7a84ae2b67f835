"""Adam, SOAP and L-BFGS, each as a stage of training."""

import math
from abc import ABC, abstractmethod
from typing import Any

import torch

from khcli.config import schema
from khcli.models.layers import layers_of
from khcli.training import annealing
from khcli.training.objective import Batch, Objective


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
        decays = math.floor(fraction * self.options.decays + 1e-9)
        return self.options.lr * self.options.decay**decays


class Soap(_FirstOrder):
    """It sees each layer as one matrix [W | b], which halves the number of its small products."""

    def __init__(self, objective: Objective, options: schema.Soap, anneal: bool) -> None:
        from pytorch_optimizer import SOAP  # a second to import

        self.objective, self.options, self.anneal = objective, options, anneal
        self.layers = layers_of(objective.solution)
        self.matrices = [torch.column_stack([m.weight, m.bias]).detach() for m in self.layers]
        joined = {parameter for layer in self.layers for parameter in layer.parameters()}
        self.optimizer = SOAP(
            self.matrices + [p for p in objective.parameters if p not in joined],
            options.lr or 0.0,
            betas=(options.beta1, options.beta2),
            weight_decay=0.0,
            precondition_frequency=options.refresh,
            precondition_1d=True,
            max_precondition_dim=512,  # a longer side costs more than the rest of the step
            eps=1e-12,
        )

    def rate(self, fraction: float) -> float:
        rising = (self.taken + 1) / (self.options.warmup + 1)
        falling = (1 - fraction) / self.options.cooldown if self.options.cooldown else 1.0
        return self.optimizer.defaults["lr"] * min(rising, falling, 1.0)

    @torch.no_grad()
    def update(self) -> None:
        for layer, matrix in zip(self.layers, self.matrices, strict=True):
            assert layer.weight.grad is not None and layer.bias.grad is not None
            matrix.grad = torch.column_stack([layer.weight.grad, layer.bias.grad])
        self.optimizer.step()
        for layer, matrix in zip(self.layers, self.matrices, strict=True):
            layer.weight.copy_(matrix[:, :-1])
            layer.bias.copy_(matrix[:, -1])


class Lbfgs(_Torch):
    """One iteration a step. It has no tolerance: only the steps or the time end it."""

    def __init__(self, objective: Objective, options: schema.Lbfgs, anneal: bool) -> None:
        self.objective, self.options = objective, options
        self.optimizer = torch.optim.LBFGS(
            objective.parameters,
            max_iter=1,
            max_eval=25,
            tolerance_grad=0.0,
            tolerance_change=0.0,
            history_size=options.history,
            line_search_fn="strong_wolfe",
        )
        self.norm = 0.0
        self.drawn: tuple[int, Batch] | None = None
        self.last: tuple[torch.Tensor, list[float], list[torch.Tensor]] | None = None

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
            return total if math.isfinite(total) else 1e30  # the search then steps back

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
