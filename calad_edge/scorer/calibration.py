"""Fits the evidence, and scales it by what it says of data that it was not fitted on."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from calad_edge.method.windows import BLOCK_WINDOWS, Windows
from calad_edge.scorer.evidence import BREAK_WEIGHT, FORECAST_BINS, KINDS, WEIGHTS, Observed, norm
from calad_edge.scorer.features import PATTERN_KINDS
from calad_edge.scorer.module import ChannelScorer
from calad_edge.scorer.relations import channels_to_read

USUAL = 0.99  # the quantile of held-out evidence that counts as 1
FLOOR = 0.02  # keeps a channel that never varied from dividing by zero
FOLDS = 3
FITTED_VALUES = 400_000  # windows times channels that the evidence is fitted on
FORWARD_VALUES = 4_000_000  # the same, that are scored to set the threshold
MOTION_WEIGHT = 0.25
CLOSE = 0.2  # what the others leave unexplained of a channel, in scale units
LEAST_MOTION = 0.5
NO_CEILING = 1e4
COMMANDED = 0.1  # of its deviation: what the context alone leaves unexplained of a channel
COMMANDED_WEIGHT = 0.25


@torch.no_grad()
def calibrate(
    scorer: ChannelScorer, windows: Windows, held_out: Windows, has_level: Tensor
) -> Tensor:
    """Returns the later half's scores, each quarter's from a fit on the data before it."""
    sample = windows.sample(min(8000, max(1000, FITTED_VALUES // len(scorer.monitored))))
    seen, starts = _joined(list(_observe(scorer, sample))), sample.starts
    margin_rows = min(windows.rows // 2, len(windows) // 12)
    if scorer.is_wide:
        reads = channels_to_read(seen.bins[:, FORECAST_BINS["next row"]])
        for forecast in scorer.evidence.forecasts:
            forecast.get_buffer("reads").copy_(reads)

    unseen = []
    for fold in torch.arange(len(starts), device=starts.device).tensor_split(FOLDS):
        first, last = starts[fold[0]] - margin_rows, starts[fold[-1]] + margin_rows
        _fit(scorer, _part(seen, (starts < first) | (starts > last)))
        unseen += [_sizes(scorer, _part(seen, block)) for block in torch.split(fold, BLOCK_WINDOWS)]
    _set_gains(scorer, torch.cat(unseen), torch.isin(starts, held_out.starts))
    _set_ceiling(scorer, seen.now, has_level[scorer.monitored])
    _set_breaks(scorer, seen.bins[:, FORECAST_BINS["next row"]])

    scores, most = [], FORWARD_VALUES // 2 // len(scorer.monitored)
    for quarter in torch.arange(len(windows), device=starts.device).tensor_split(4)[2:]:
        _fit(scorer, _part(seen, starts < windows.starts[quarter[0]] - margin_rows))
        for block in _observe(scorer, windows[quarter[-most:]]):
            scores.append(norm(scorer.evidence.weigh(_sizes(scorer, block), block.now)))
    _fit(scorer, seen)
    # Last: rare commands stand for all that is too rare to be seen, so they set the threshold.
    _excuse_commanded(scorer, seen.bins[:, : FORECAST_BINS["next row"]])
    return torch.cat(scores)


@torch.no_grad()
def largest_pattern(scorer: ChannelScorer, windows: Windows) -> Tensor:
    """The start of the window whose distances suffer most from rounding, for the self-test."""
    most = max(1000, FITTED_VALUES // len(scorer.monitored))
    some = windows[torch.arange(0, len(windows), len(windows) // most + 1, device=windows.device)]
    norms = [seen.patterns.square().sum(1).amax(1) for seen in _observe(scorer, some)]
    return some.starts[torch.cat(norms).argmax()[None]]


def _observe(scorer: ChannelScorer, windows: Windows) -> Iterator[Observed]:
    for starts in torch.split(windows.starts, BLOCK_WINDOWS):
        batch, newest = windows.cut(starts), windows.series[starts + windows.rows - 1, None]
        yield scorer.observe(batch, batch.mean(1, keepdim=True), newest)[0]


def _joined(parts: list[Observed]) -> Observed:
    return Observed._make(map(torch.cat, zip(*parts, strict=True)))


def _part(seen: Observed, which: Tensor) -> Observed:
    return Observed._make(each[which] for each in seen)


def _sizes(scorer: ChannelScorer, seen: Observed) -> Tensor:
    return scorer.evidence.sizes(
        seen, torch.ones_like(seen.bins[:, :1]), torch.ones_like(seen.now[:, :1])
    )


def _fit(scorer: ChannelScorer, seen: Observed) -> None:
    scorer.evidence.patterns.fit(seen.patterns)
    each = torch.split(seen.bins, list(FORECAST_BINS.values()), dim=1)
    for forecast, bins in zip(scorer.evidence.forecasts, each, strict=True):
        forecast.fit(bins, scorer.monitored)  # type: ignore[operator]


def _set_gains(scorer: ChannelScorer, sizes: Tensor, new_to_network: Tensor) -> None:
    for place, (kind, weight) in enumerate(zip(KINDS, WEIGHTS, strict=True)):
        own = (
            sizes[new_to_network, place] if kind in ("reconstruction", "class") else sizes[:, place]
        )
        usual = own.quantile(USUAL, dim=0)
        if kind == "class":
            gain = len(usual) ** -0.25 / (usual + 1)
        else:
            is_whitened = kind in FORECAST_BINS
            gain = (
                torch.full_like(usual, len(usual) ** -0.25)
                if is_whitened
                else 1 / (usual + usual.mean() / 4 + FLOOR)
            )
            gain /= norm(own * gain).quantile(USUAL) + FLOOR
        scorer.evidence.gain[place] = gain * weight / sum(WEIGHTS)


def _excuse_commanded(scorer: ChannelScorer, rows: Tensor) -> None:
    """A channel that only follows its commands has their patterns, and rare ones are no fault.

    The forecasts read the commands, and still see whatever else it does.
    """
    is_context = scorer.spread.sum(0) == 0
    given, own = (
        part.double() - part.double().mean(0)
        for part in (rows[:, :, is_context].flatten(1), rows[:, -1, scorer.monitored])
    )
    ridge = torch.eye(given.shape[1], dtype=given.dtype, device=given.device)
    rest = own - given @ torch.linalg.solve(given.T @ given + ridge, given.T @ own)
    is_commanded = (rest.std(0) < COMMANDED * own.std(0)) & (own.std(0) > LEAST_MOTION)
    scorer.evidence.gain[: len(PATTERN_KINDS), is_commanded] *= COMMANDED_WEIGHT


def _set_ceiling(scorer: ChannelScorer, now: Tensor, has_level: Tensor) -> None:
    level, motion = now.quantile(USUAL, dim=0)
    scorer.evidence.ceiling_gain[0] = has_level / (level + FLOOR)
    scorer.evidence.ceiling_gain[1] = MOTION_WEIGHT / (motion + FLOOR / 10)
    scorer.evidence.ceiling_base.copy_(torch.where(has_level, 1, NO_CEILING))


def _set_breaks(scorer: ChannelScorer, levels: Tensor) -> None:
    """`levels` are the bins of that kind. Its usual evidence then counts as BREAK_WEIGHT."""
    evidence, kind = scorer.evidence, KINDS.index("level")
    forecast: Any = evidence.forecasts[list(FORECAST_BINS).index("level")]
    can_break = (
        (forecast.pull()[: levels.shape[1]] > CLOSE**-2)
        & (levels.std(0) > LEAST_MOTION)
        & (scorer.drifting == 0)
    )
    unit_gain = evidence.gain[kind] * sum(WEIGHTS) / WEIGHTS[kind]
    evidence.break_gain.copy_(BREAK_WEIGHT * unit_gain * can_break[scorer.monitored])
