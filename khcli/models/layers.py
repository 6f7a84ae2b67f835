"""Dense nets that carry jets, and the tape from which Jacobians are built."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise

import torch
from torch import Tensor, nn

from khcli.jets import Needs
from khcli.models.operations import ACTIVATIONS, activate


class Layer(nn.Linear):
    """A linear layer with Xavier weights. On a jet, the bias belongs to the value alone."""

    tape: list[tuple["Layer", Tensor, Tensor]] | None = None

    def reset_parameters(self) -> None:
        nn.init.xavier_normal_(self.weight)
        nn.init.zeros_(self.bias)

    def product(self, jet: Tensor) -> Tensor:
        """[C, N, ..., in] -> [C, N, ..., out], without the bias."""
        z = nn.functional.linear(jet, self.weight)
        if self.tape is not None:
            self.tape.append((self, jet, z))
        return z

    def biased(self, z: Tensor) -> Tensor:
        return torch.cat([z[:1] + self.bias, z[1:]]) if len(z) > 1 else z + self.bias


@contextmanager
def taped(model: nn.Module) -> Iterator[list[tuple[Layer, Tensor, Tensor]]]:
    """Records each layer's input and output jets."""
    tape: list[tuple[Layer, Tensor, Tensor]] = []
    layers = [module for module in model.modules() if isinstance(module, Layer)]
    for layer in layers:
        layer.tape = tape
    try:
        yield tape
    finally:
        for layer in layers:
            layer.tape = None


class Dense(nn.Module):
    """The net [a, b, …]: an activation after each hidden layer, and none after the last."""

    def __init__(self, widths: Sequence[int], activation: str) -> None:
        super().__init__()
        self.activation = activation
        self.stack = [Layer(a, b) for a, b in pairwise(widths)]
        self.layers = nn.ModuleList(self.stack)

    def forward(self, x: Tensor) -> Tensor:
        for layer in self.stack[:-1]:
            x = ACTIVATIONS[self.activation][0](layer(x))
        return self.stack[-1](x)

    def jet(self, jet: Tensor, needs: Needs) -> Tensor:
        """[C, N, ..., in] -> [C, N, ..., out]."""
        return self.finish(self.stack[0].product(jet), needs)

    def finish(self, z: Tensor, needs: Needs) -> Tensor:
        """The same, from the first layer's product z."""
        for layer, following in pairwise(self.stack):
            z = following.product(activate(self.activation, z, layer.bias, needs))
        return self.stack[-1].biased(z)


def dense_size(widths: Sequence[int]) -> int:
    return sum((a + 1) * b for a, b in pairwise(widths))
