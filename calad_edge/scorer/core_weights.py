"""A scorer's weights as the compiled core reads them: padded to lanes, and in panels."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from calad_edge.method.networks import Transformer
from calad_edge.scorer.features import PATTERN_KINDS
from calad_edge.scorer.module import ChannelScorer, Scorer
from calad_export.c_model import PANEL, Weights

ACROSS_SHARE = 0.7  # of the lanes are monitored: then patterns are sought for all lanes at once


def fits_core(scorer: Scorer) -> bool:
    return isinstance(scorer, ChannelScorer) and isinstance(scorer.network.encoder, Transformer)


@torch.no_grad()
def core_weights(scorer: Any, unread: int = 0) -> Weights:
    """In the order of MODEL_SECTIONS in runtime/c/core.h. `unread` channels follow its own."""
    network, evidence, channels = scorer.network, scorer.evidence, len(scorer.gain)
    encoder, (layer,) = network.encoder, network.encoder.layers
    idle = (
        -(-(channels + unread) // PANEL) | scorer.is_wide
    ) * PANEL - channels  # as in runtime/c/model.c
    to_lanes = functional.pad(torch.eye(channels), (0, idle))
    monitored_to_lanes = to_lanes[scorer.monitored]
    is_drifting = scorer.drifting > 0
    embed = encoder.embed.weight.T.reshape(encoder.patch_rows, channels, -1)
    restore = _with_bias(network.reconstruction_head[2]).reshape(-1, encoder.patch_rows, channels)
    forecasts, doubts, reads = _forecasts(scorer, to_lanes)
    ceiling = (
        torch.stack([*evidence.ceiling_gain, evidence.ceiling_base, evidence.break_gain])
        @ monitored_to_lanes
    )
    ceiling[2] += 1 - monitored_to_lanes.sum(0)  # a base in idle lanes too, so none divides by 0
    is_across = scorer.is_thin and len(scorer.monitored) >= ACROSS_SHARE * to_lanes.shape[1]
    norms = layer.attention_norm, layer.feed_norm, encoder.norm
    sections = [
        scorer.centre @ to_lanes,
        scorer.gain @ to_lanes,
        functional.pad(scorer.absent_mean, (0, idle), value=1.0),
        scorer.drifting @ to_lanes,
        monitored_to_lanes.sum(0),
        to_lanes.T @ (embed * ~is_drifting[:, None]),
        embed[:, is_drifting],
        encoder.positions,
        torch.cat([part for norm in norms for part in (norm.weight, norm.bias)]),
        layer.query.weight.T @ layer.key.weight * network.width**-0.5,
        layer.value.weight.T @ layer.mix.weight.T,
        *(_panels(_with_bias(own)) for own in (layer.feed[0], layer.feed[2], network.class_head)),
        _panels(_with_bias(network.reconstruction_head[0])),
        _panels((restore @ to_lanes).flatten(1)),
        _bank(evidence.patterns.bank, monitored_to_lanes if is_across else None),
        forecasts,
        doubts,
        evidence.gain @ monitored_to_lanes,
        ceiling,
    ]
    return Weights(
        encoder.patch_rows,
        evidence.patterns.size if is_across else max(evidence.patterns.size, PANEL),
        [own.detach().numpy() for own in sections],
        reads,
        is_across,
    )


def _forecasts(scorer: Any, to_lanes: Tensor) -> tuple[Tensor, Tensor, list[int]]:
    """Their weights and doubts; and for a wide model, the channels that each panel reads."""
    each, lanes_out = scorer.evidence.forecasts, to_lanes[scorer.monitored]
    if scorer.is_wide:

        def whole(panels: Tensor) -> Tensor:
            idle = to_lanes.shape[1] // PANEL - len(panels)
            return functional.pad(panels.flatten(1), (0, 0, 0, idle)).flatten()

        weights = [whole(torch.cat([own.weights, own.bias], dim=1)) for own in each]
        doubts = [whole(own.doubt) for own in each]
        return torch.cat(weights), torch.cat(doubts), whole(each[0].reads).tolist()
    by_bin = [to_lanes.T @ own.weights.unflatten(0, (-1, len(to_lanes))) for own in each]
    pairs = zip(by_bin, each, strict=True)
    weights = [
        _panels(torch.cat([w.flatten(0, 1), own.bias[None]]) @ lanes_out) for w, own in pairs
    ]
    doubts = [_panels(to_lanes.T @ own.doubt @ lanes_out) for own in each]
    return torch.cat(weights), torch.cat(doubts), []


def _with_bias(linear: Any) -> Tensor:
    return torch.cat([linear.weight.T, linear.bias[None]])


def _panels(matrix: Tensor) -> Tensor:
    """(..., rows, columns) -> (..., values), with PANEL columns of all rows together."""
    padded = functional.pad(matrix, (0, -matrix.shape[-1] % PANEL))
    return padded.reshape(*matrix.shape[:-1], -1, PANEL).transpose(-2, -3).flatten(-3)


def _bank(bank: Tensor, to_lanes: Tensor | None) -> Tensor:
    """Without the zeros that the graph multiplies by. Its panels hold patterns, or channels."""
    pairs = zip(bank.chunk(len(PATTERN_KINDS), dim=2), PATTERN_KINDS.values(), strict=True)
    kinds = [own[:, [*features, -1]] for own, features in pairs]
    if to_lanes is None:
        repeats = max(PANEL // kinds[0].shape[2], 1)  # a thin bank does not fill a panel
        return torch.cat([_panels(own.repeat(1, 1, repeats)) for own in kinds], dim=1)
    return _panels(torch.cat([own.permute(2, 1, 0).flatten(0, 1) for own in kinds]) @ to_lanes)
