"""Stage 5, scoring by latent classes. (Equations 12 and 13)

The normal class is moved to index 0, so that the model needs no record of it.
"""

from __future__ import annotations

import torch
from torch import Tensor

from calad_edge.method.contrastive import Network
from calad_edge.method.windows import Windows


def normal_class(logits: Tensor) -> Tensor:
    """The class that most training windows fall in."""
    return torch.bincount(logits.argmax(1)).argmax()


@torch.no_grad()
def put_normal_class_first(network: Network, windows: Windows) -> None:
    head = network.class_head
    normal = normal_class(windows.map(lambda batch: head(network.embed(batch))))
    order = (torch.arange(head.out_features, device=windows.device) + normal) % head.out_features
    head.weight.copy_(head.weight[order])
    head.bias.copy_(head.bias[order])


def anomaly_label(probabilities: Tensor) -> Tensor:
    """Equation 12: some other class is likelier than the normal one."""
    return probabilities.amax(1) > probabilities[:, 0]


def anomaly_score(probabilities: Tensor) -> Tensor:
    """Equation 13, 1 - p(normal), summed from the other classes so that small scores survive."""
    return probabilities[:, 1:].sum(1)


def log_odds(logits: Tensor) -> Tensor:
    """The same ranking as `anomaly_score`, on a scale that does not saturate."""
    return logits[:, 1:].amax(1, keepdim=True) - logits[:, :1]
