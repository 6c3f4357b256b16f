"""Stage 3, neighbour search in the space of a ResNet trained on triplets. (Equations 5 to 8)"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from calad_edge.method.config import Config
from calad_edge.method.networks import ResNet
from calad_edge.method.optimise import Progress, optimise
from calad_edge.method.pairs import Pairs, Views
from calad_edge.method.windows import BLOCK_WINDOWS, Windows

BLOCK_DISTANCES = 4_000_000


@dataclass(frozen=True)
class Triplets:
    """What stage 4 learns from: for each anchor, one view to agree with and one to differ from."""

    anchors: Views
    near: Views
    far: Views


def find_neighbours(windows: Windows, pairs: Pairs, config: Config, progress: Progress) -> Triplets:
    starts = windows.sample(config.most_anchors or len(windows)).starts
    anchors = pairs.anchors(starts)
    positives = pairs.positives(starts)
    negatives = pairs.negatives(starts)
    if not config.neighbour_search:
        return Triplets(anchors, positives, negatives)
    pool = anchors + positives + negatives
    with windows.device:
        encoder = ResNet(config.sizes, channels=windows.channels, outputs=config.read_tokens)

    def embed(views: Views) -> Tensor:
        tokens: Tensor = encoder(pairs.cut(views))
        return tokens.mean(1)

    def loss_of(picked: Tensor) -> Tensor:
        three = torch.cat([picked, picked + len(starts), picked + 2 * len(starts)])
        return triplet_loss(*embed(pool[three]).chunk(3), margin=config.margin)

    optimise(
        encoder, loss_of, examples=len(starts), schedule=config.resnet,
        stage="Neighbour search", progress=progress,
    )  # fmt: skip
    with torch.no_grad():
        blocks = range(0, len(pool), BLOCK_WINDOWS)
        embeddings = torch.cat([embed(pool[first : first + BLOCK_WINDOWS]) for first in blocks])
    apart_rows = windows.rows if config.exclude_overlap else 0
    nearest, furthest = search(embeddings, pool.starts, anchors=len(starts), apart_rows=apart_rows)
    return Triplets(anchors, pool[nearest], pool[furthest])


def triplet_loss(anchor: Tensor, positive: Tensor, negative: Tensor, *, margin: float) -> Tensor:
    """Equation 6."""
    to_positive, to_negative = ((anchor - other).square().sum(1) for other in (positive, negative))
    return (to_positive - to_negative + margin).relu().mean()


def search(
    embeddings: Tensor, starts: Tensor, *, anchors: int, apart_rows: int
) -> tuple[Tensor, Tensor]:
    """Equations 7 and 8 for the first `anchors` embeddings, in blocks of bounded size.

    The nearest neighbour is never the anchor itself, nor a view less than `apart_rows` from it.
    """
    nearest, furthest = [], []
    everyone = torch.arange(anchors, device=embeddings.device)
    for block in torch.split(everyone, max(1, BLOCK_DISTANCES // len(embeddings))):
        distance = torch.cdist(embeddings[block], embeddings)
        furthest.append(distance.argmax(1))
        distance.masked_fill_((starts[block, None] - starts).abs() < apart_rows, torch.finfo().max)
        nearest.append(distance.scatter_(1, block[:, None], torch.inf).argmin(1))
    return torch.cat(nearest), torch.cat(furthest)
