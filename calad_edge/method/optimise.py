"""The training loop that the three networks share."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.optim.adam import adam

from calad_edge.method.config import Schedule

ADAM: dict[str, Any] = {"beta1": 0.9, "beta2": 0.999, "eps": 1e-8, "weight_decay": 0}
ADAM |= {"fused": True, "amsgrad": False, "maximize": False}


class Progress(Protocol):
    def __call__(self, stage: str, done: int, total: int) -> None: ...


def silent(stage: str, done: int, total: int) -> None:
    """The `Progress` of a caller who wants none."""


def optimise(
    network: nn.Module,
    loss_of: Callable[[Tensor], Tensor],
    *,
    examples: int,
    schedule: Schedule,
    stage: str,
    progress: Progress,
) -> None:
    """Minimise `loss_of(batch of example numbers)`. No step reads a value back to the host."""
    parameters = list(network.parameters())
    steps = schedule.steps_for(examples)
    # Adam's state is kept here, since its class would spend over a second importing a compiler.
    states = [(torch.zeros_like(p), torch.zeros_like(p), p.new_zeros(())) for p in parameters]
    batches = _batches(examples, schedule.batch_windows, parameters[0].device)
    network.train()
    for step in range(steps):
        rate = schedule.learning_rate
        rate *= _one_cycle((step + 0.5) / steps) if schedule.one_cycle else 1
        network.zero_grad()
        torch.autograd.backward(loss_of(next(batches)))
        used = [
            (p, p.grad, *own)
            for p, own in zip(parameters, states, strict=True)
            if p.grad is not None
        ]
        weights, grads, means, squares, counts = map(list, zip(*used, strict=True))
        with torch.no_grad():
            adam(weights, grads, means, squares, [], counts, lr=rate, **ADAM)
        progress(stage, step + 1, steps)
    network.eval()


def _batches(examples: int, size: int, device: torch.device) -> Iterator[Tensor]:
    while True:
        order = torch.randperm(examples, device=device)
        yield from (order[first : first + size] for first in range(0, examples, size))


def _one_cycle(share_done: float, warm_up: float = 0.15) -> float:
    if share_done < warm_up:
        return share_done / warm_up
    return (1 + math.cos(math.pi * (share_done - warm_up) / (1 - warm_up))) / 2
