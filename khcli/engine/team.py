"""The processes that torchrun starts for one run. Each takes a share of every step's points."""

import os
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


@dataclass(frozen=True)
class Team:
    rank: int = 0
    size: int = 1

    @staticmethod
    def from_environment() -> "Team":
        if "LOCAL_RANK" not in os.environ:
            return Team()
        return Team(int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1)))

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def join(self, device: torch.device) -> None:
        if self.size > 1 and not dist.is_initialized():
            dist.init_process_group("cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo")

    def rows(self, n: int) -> slice:
        """This process's rows. They start at an even one, so that no periodic pair is split."""
        share = 2 * -(-n // (2 * self.size))
        return slice(self.rank * share, (self.rank + 1) * share)

    def add(self, tensors: list[Tensor]) -> None:
        """Replaces each tensor by its sum over the processes."""
        if self.size > 1 and len(tensors) == 1:  # no copy, since a Gram matrix is large
            dist.all_reduce(tensors[0])
        elif self.size > 1:
            flat = torch.cat([tensor.flatten().double() for tensor in tensors])
            dist.all_reduce(flat)
            for tensor, total in zip(
                tensors, flat.split([t.numel() for t in tensors]), strict=True
            ):
                tensor.copy_(total.view_as(tensor))

    def span(self, n: int) -> tuple[slice, int]:
        """Where this process's n rows lie among those of all processes, and how many those are."""
        counts = torch.zeros(self.size, dtype=torch.int64)
        counts[self.rank] = n
        self.add([counts])
        first = int(counts[: self.rank].sum())
        return slice(first, first + n), int(counts.sum())

    def agree(self, tensor: Tensor) -> Tensor:
        """The leader's tensor in every process, since their own may differ by rounding."""
        if self.size > 1:
            dist.broadcast(tensor := tensor.contiguous(), 0)
        return tensor

    def largest(self, *numbers: float) -> list[float]:
        """Each number's maximum over the processes, so that all take the same decision."""
        if self.size == 1:
            return list(numbers)
        values = torch.tensor(numbers, dtype=torch.float64)
        dist.all_reduce(values, dist.ReduceOp.MAX)
        return values.tolist()

    def share(self, value: Any) -> Any:
        """The leader's value, in every process."""
        box = [value]
        if self.size > 1:
            dist.broadcast_object_list(box, device=torch.device("cpu"))
        return box[0]
