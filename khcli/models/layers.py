"""Dense nets that carry jets, and the tape from which Jacobians are built."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, pairwise
from typing import Any

import torch
from torch import Tensor, nn

from khcli.jets import Needs
from khcli.models.jet_ops import kernels
from khcli.models.jet_ops.kernels import LANES
from khcli.models.jet_ops.operations import ACTIVATIONS, activate, rule

FUSED_INPUTS, FUSED_WIDTH = 256, 512  # above these, BLAS is the faster
TILE_ROWS = 96  # points times channels that the kernel takes through the net at once

Span = tuple[int, int, int]
"""(c, lo, hi): the columns lo to hi of channel c, and zeros in all other columns."""
Tape = list[tuple["Layer", Tensor, Tensor]]
"""Each layer that a jet went through, with its input and its product."""


class Layer(nn.Linear):
    """A linear layer with Xavier weights. On a jet, the bias belongs to the value alone."""

    tape: Tape | None = None

    def reset_parameters(self) -> None:
        nn.init.xavier_normal_(self.weight)
        nn.init.zeros_(self.bias)

    def product(self, jet: Tensor) -> Tensor:
        """[C, N, ..., in] -> [C, N, ..., out], without the bias."""
        z = nn.functional.linear(jet, self.weight)
        if self.tape is not None:
            self.tape.append((self, jet, z))
        return z

    @torch.no_grad()
    def grow_from(self, smaller: "Layer", blocks: int = 1) -> None:
        """Takes over a smaller layer's units. They ignore the new inputs, which end each block."""
        kept = smaller.weight.unflatten(1, (blocks, -1))
        weight = self.weight.view(self.out_features, blocks, -1)[: len(kept)].zero_()
        weight[..., : kept.shape[2]] = kept
        self.bias[: len(kept)] = smaller.bias

    @torch.no_grad()
    def amplify(self, factors: list[float]) -> None:
        """Multiplies each output by its factor."""
        self.weight.mul_(self.weight.new_tensor(factors)[:, None])
        self.bias.mul_(self.bias.new_tensor(factors))

    def biased(self, z: Tensor) -> Tensor:
        return torch.cat([z[:1] + self.bias, z[1:]]) if len(z) > 1 else z + self.bias


def layers_of(model: nn.Module) -> list[Layer]:
    return [module for module in model.modules() if isinstance(module, Layer)]


@contextmanager
def taped(model: nn.Module) -> Iterator[Tape]:
    """Records each layer's input and output jets."""
    tape: Tape = []
    layers = layers_of(model)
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
        self.activation, self.widths = activation, tuple(widths)
        self.stack = [Layer(a, b) for a, b in pairwise(widths)]
        self.layers = nn.ModuleList(self.stack)

    def forward(self, x: Tensor) -> Tensor:
        for layer in self.stack[:-1]:
            x = ACTIVATIONS[self.activation][0](layer(x))
        return self.stack[-1](x)

    def jet(self, jet: Tensor, needs: Needs) -> Tensor:
        """[C, N, ..., in] -> [C, N, ..., out]."""
        if self.takes_spans(jet):
            return self.sparse_jet(jet, [(c, 0, self.widths[0]) for c in range(len(jet))], needs)
        return self.finish(self.stack[0].product(jet), needs)

    def takes_spans(self, x: Tensor) -> bool:
        return self.widths[0] <= FUSED_INPUTS and self._fusable(x)

    def sparse_jet(self, x: Tensor, spans: list[Span], needs: Needs) -> Tensor:
        """The same if `takes_spans`, for a jet whose channels are disjoint spans of x."""
        return self._fused(x, tuple(chain.from_iterable(spans)), needs)

    def finish(self, z: Tensor, needs: Needs) -> Tensor:
        """The same, from the first layer's product z."""
        if self._fusable(z):
            return self._fused(z, None, needs)
        for layer, following in pairwise(self.stack):
            z = following.product(activate(self.activation, z, layer.bias, needs))
        return self.stack[-1].biased(z)

    def _fusable(self, jet: Tensor) -> bool:
        narrow = max(self.widths[1:]) <= FUSED_WIDTH
        return narrow and self.stack[0].tape is None and kernels.available(jet)

    def _fused(self, x: Tensor, spans: tuple[int, ...] | None, needs: Needs) -> Tensor:
        parameters = [tensor for layer in self.stack for tensor in (layer.weight, layer.bias)]
        net = rule(self.activation, needs), self.widths, spans, torch.is_grad_enabled()
        return _Fused.apply(net, x.contiguous(), *parameters)


class _Fused(torch.autograd.Function):
    """`Dense.sparse_jet`, or without spans `Dense.finish`, by the kernel in dense.c."""

    @staticmethod
    def forward(ctx: Any, net: tuple, x: Tensor, *parameters: Tensor) -> Tensor:
        chain_rule, widths, spans, training = net
        channels = chain_rule.channels
        ctx.given, points = spans is None, x[0].numel() // x.shape[-1]
        tile = LANES * max(TILE_ROWS // (LANES * channels), 1)
        ctx.arguments = x.dtype, *chain_rule, len(widths) - 1, widths, parameters, spans
        ctx.arguments += points, tile
        kept = (points + tile) * channels * sum(width + LANES - 1 for width in widths[2:-1])
        saved = x.new_empty(kept) if training else None
        out = x.new_empty(channels, *x.shape[1:-1], widths[-1])
        kernels.call_allocating("dense", *ctx.arguments, x, saved, None, None, out)
        ctx.save_for_backward(x, saved, *parameters)
        return out

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        x, saved, *parameters = ctx.saved_tensors
        blank = torch.empty_like if ctx.given else torch.zeros_like  # spans may leave columns out
        dx = blank(x) if ctx.needs_input_grad[1] else None
        gradients = [None] * ctx.given + [torch.empty_like(p) for p in parameters[ctx.given :]]
        kernels.call_allocating("dense", *ctx.arguments, x, saved, g.contiguous(), gradients, dx)
        return None, dx, *gradients


def dense_size(widths: Sequence[int]) -> int:
    return sum((a + 1) * b for a, b in pairwise(widths))
