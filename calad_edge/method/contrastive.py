"""Stage 4, structure-preserving contrastive learning. (Equations 9 to 11)"""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

from calad_edge.method.config import Config
from calad_edge.method.neighbours import Triplets
from calad_edge.method.networks import ResNet, Transformer
from calad_edge.method.optimise import Progress, optimise
from calad_edge.method.pairs import Pairs


class Network(nn.Module):
    """An encoder with two heads: latent classes, and an MLP that restores the patches it reads."""

    def __init__(self, config: Config, channels: int) -> None:
        super().__init__()
        sizes, read = config.sizes, config.read_tokens
        self.encoder = (
            ResNet(sizes, channels=channels, outputs=read)
            if config.backbone == "resnet"
            else Transformer(sizes, rows=config.window, channels=channels, outputs=read)
        )
        self.class_head = nn.Linear(read * sizes.width, config.classes)
        self.reconstruction_head = nn.Sequential(
            nn.Linear(sizes.width, sizes.feed_forward),
            nn.ReLU(),
            nn.Linear(sizes.feed_forward, sizes.patch_rows * channels),
        )
        self.width = sizes.width
        self.channels = channels
        self.restored_rows = read * sizes.patch_rows

    def embed(self, windows: Tensor) -> Tensor:
        tokens: Tensor = self.encoder(windows)
        return tokens.flatten(1)

    def restore(self, embeddings: Tensor) -> Tensor:
        """The last `restored_rows` rows of each window, as the network expects them."""
        patches: Tensor = self.reconstruction_head(embeddings.reshape(-1, self.width))
        return patches.reshape(-1, self.restored_rows, self.channels)


def train_network(
    network: Network, triplets: Triplets, pairs: Pairs, config: Config, progress: Progress
) -> None:
    def loss_of(picked: Tensor) -> Tensor:
        anchors, near, far = triplets.anchors[picked], triplets.near[picked], triplets.far[picked]
        # Furthest neighbours are a few extreme views; new negatives teach the subtle faults.
        new = int(len(picked) * config.new_negative_share)
        far = pairs.negatives(anchors.starts[:new]) + far[new:]
        batch = pairs.cut(anchors + near + far)
        of_anchor, of_near, of_far = network.embed(batch).chunk(3)
        losses = []
        if config.loss != "reconstruction":
            losses.append(contrastive_loss(*map(network.class_head, (of_anchor, of_near, of_far))))
        if config.reconstructs:
            # From a new negative the head restores the clean anchor, so it never copies a fault.
            clean = batch[: len(picked), -network.restored_rows :]
            restored = network.restore(torch.cat([of_anchor, of_far[:new]]))
            losses.append(reconstruction_loss(torch.cat([clean, clean[:new]]), restored))
        return torch.stack(losses).sum()  # equation 11

    optimise(
        network, loss_of, examples=len(triplets.anchors), schedule=config.contrastive,
        stage="Contrastive learning", progress=progress,
    )  # fmt: skip


def contrastive_loss(anchor: Tensor, near: Tensor, far: Tensor) -> Tensor:
    """Equation 9, with the furthest neighbour's term added: the paper's minus is a misprint."""
    same = anchor.log_softmax(1) + near.log_softmax(1)
    different = 1 - (anchor.softmax(1) * far.softmax(1)).sum(1)
    return -(same.logsumexp(1) + different.clamp(min=1e-7).log()).mean()


def reconstruction_loss(windows: Tensor, restored: Tensor) -> Tensor:
    """Equation 10, as the mean squared error that the paper's text calls it."""
    return functional.mse_loss(restored, windows)
