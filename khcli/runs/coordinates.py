"""Points as a script gives them: an array, a data frame, or each coordinate by itself."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from khcli.errors import InputError, suggest
from khcli.text import counted, listed


def as_tensor(points: Any) -> Tensor:
    try:
        array = np.asarray(points)
    except ValueError:
        raise InputError("the points' rows must all have the same length") from None
    if array.dtype.kind not in "fiu":
        raise InputError(f"the points must be real numbers, and are of type {array.dtype}")
    return torch.from_numpy(np.array(array, dtype=np.float64, order="C"))


def is_table(points: Any) -> bool:
    """Whether its columns have names. Those of a data frame may be mere numbers."""
    if isinstance(points, Tensor):
        return False
    return isinstance(points, Mapping) or any(isinstance(n, str) for n in _names(points))


def _names(table: Any) -> list[Any]:
    if isinstance(table, np.ndarray):
        return list(table.dtype.names or ())
    return list(table if isinstance(table, Mapping) else getattr(table, "columns", ()))


def as_column(x: Any) -> Any:
    """Positions [...] in one variable as points [..., 1], unless they are such already."""
    points = x if isinstance(x, Tensor) else as_tensor(x).numpy()
    return points if points.shape[-1:] == (1,) else points[..., None]


def stacked(
    variables: Sequence[str], given: Sequence[Any], named: dict[str, Any], spare: dict[str, float]
) -> Any:
    """Points [..., d], from a table or from coordinates. `spare` ones may be left out.

    They are a tensor if any coordinate is, and else an array.
    """
    d = len(variables)
    if len(given) == 1 and is_table(table := given[0]):
        names = _names(table)
        if not named and len(names) == d and not set(names) & set(variables):
            return as_tensor(table).numpy()  # in the variables' order, as any array
        given, named = (), {name: table[name] for name in variables if name in names} | named
    if "x" in named and "x" not in variables and "x1" in variables:  # the vector of the key d
        x = named.pop("x")
        x = x if isinstance(x, Tensor) else as_tensor(x).numpy()
        own = [name for name in variables if name[0] == "x" and name[1:].isdecimal()]
        if x.shape[-1:] not in ((), (len(own),)):
            raise InputError(f"x has {len(own)} components, and is given shape {tuple(x.shape)}")
        named |= {name: x[..., k] if x.ndim else x for k, name in enumerate(own)}
    if len(given) > d:
        raise InputError(f"{counted(len(given), 'coordinate')} for {listed(variables)}")
    for name in named:
        if name not in variables:
            raise InputError(f"unknown variable '{name}'; {suggest(name, variables)}")
        if name in variables[: len(given)]:
            raise InputError(f"{name} is given twice")
    values = spare | dict(zip(variables, given, strict=False)) | named
    if missing := [name for name in variables if name not in values]:
        raise InputError(f"no value is given for {listed(missing)}, as in {missing[0]}=0.5")
    like = next((each for each in values.values() if isinstance(each, Tensor)), None)
    ordered = (values[name] for name in variables)
    columns = [each if isinstance(each, Tensor) else as_tensor(each) for each in ordered]
    try:
        columns = list(torch.broadcast_tensors(*columns))
    except RuntimeError:
        shapes = [f"{x} {tuple(each.shape)}" for x, each in zip(variables, columns, strict=True)]
        raise InputError(f"the coordinates' shapes do not broadcast: {listed(shapes)}") from None
    if like is None:
        return torch.stack(columns, -1).numpy()
    dtype = like.dtype if like.is_floating_point() else torch.float64
    return torch.stack([each.to(like.device, dtype) for each in columns], -1)
