"""Stage 2, channel-aware pairs: positives and negatives by inverse FFT. (Equation 4)

The transform is linear, so adding noise to a window's spectrum equals adding the noise's own
inverse transform to the window. A perturbed window is therefore three small tensors, not a copy.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from calad_edge.method.config import Config
from calad_edge.method.windows import Windows

WAVES = 4096
NOISE_VALUES = 4_000_000  # bounds the stock of noise, however many channels there are
SPECTRUM_NOISE = 0.5
WEAK = 0.1  # of a negative's strength, for positives when every channel is perturbed
FEW_CHANNELS = 3


@dataclass(frozen=True)
class Views:
    """Windows, each with noise added to some of its channels."""

    starts: Tensor  # (views,)
    noises: Tensor  # (views,): which window of noise
    gains: Tensor  # (views, channels): 0 leaves the channel as it is

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, which: Tensor | slice) -> Views:
        return Views(self.starts[which], self.noises[which], self.gains[which])

    def __add__(self, other: Views) -> Views:
        return Views(
            torch.cat([self.starts, other.starts]),
            torch.cat([self.noises, other.noises]),
            torch.cat([self.gains, other.gains]),
        )


class Pairs:
    """Makes anchors, positives (irrelevant channels perturbed) and negatives (relevant ones)."""

    def __init__(
        self, windows: Windows, relevant: Tensor, monitored: Tensor, config: Config
    ) -> None:
        self._windows, self._config = windows, config
        make = {"ifft": spectrum_noise, "ifft-local": local_noise, "injection": injected_faults}
        waves = make[config.noise](WAVES, windows.rows, windows.device)
        stock = min(WAVES, max(32, NOISE_VALUES // (windows.rows * windows.channels)))
        picked = torch.randint(WAVES, (stock, windows.channels), device=windows.device)
        self._noise = waves[picked].transpose(1, 2).contiguous()
        # A monitored channel that LASSO passed over is still perturbed, but less often.
        self._negative = torch.maximum(relevant.float(), monitored * config.passed_over_weight)
        self._positive = (self._negative == 0).float()
        if config.augmentation == "all-channel":
            self._negative = torch.ones_like(self._negative)
            self._positive = WEAK * self._negative

    def anchors(self, starts: Tensor) -> Views:
        return self._views(starts, torch.zeros_like(self._positive))

    def positives(self, starts: Tensor) -> Views:
        return self._views(starts, self._positive * self._config.positive_gain)

    def negatives(self, starts: Tensor) -> Views:
        if not self._config.few_channels or self._config.augmentation == "all-channel":
            return self._views(starts, (self._negative > 0).float())
        # An exponential race draws channels by weight, without replacement.
        race = (
            self._negative
            / torch.empty(len(starts), len(self._negative), device=starts.device).exponential_()
        )
        leaders = race.topk(min(FEW_CHANNELS, race.shape[1])).values
        last = torch.randint(leaders.shape[1], (len(starts), 1), device=starts.device)
        return self._views(starts, ((race >= leaders.gather(1, last)) & (race > 0)).float())

    def cut(self, views: Views) -> Tensor:
        """The views' values: (views, rows, channels)."""
        noise = self._noise.index_select(0, views.noises)
        return self._windows.cut(views.starts).addcmul_(noise, views.gains[:, None])

    def _views(self, starts: Tensor, gains: Tensor) -> Views:
        noises = torch.randint_like(starts, len(self._noise))
        return Views(starts, noises, gains.expand(len(starts), -1))


def spectrum_noise(count: int, rows: int, device: torch.device) -> Tensor:
    """Complex Gaussian noise in every bin of the spectrum, as a signal."""
    bins = torch.view_as_complex(SPECTRUM_NOISE * torch.randn(count, rows, 2, device=device))
    waves: Tensor = torch.fft.ifft(bins).real.contiguous()
    return waves


def local_noise(count: int, rows: int, device: torch.device) -> Tensor:
    """Noise below a random cut-off, 0.7 to 3 scale units strong, on the window's last rows."""
    bins = torch.view_as_complex(torch.randn(count, rows // 2 + 1, 2, device=device))
    cut_off = _log_uniform(1, rows // 2 + 1, count, device)
    waves: Tensor = torch.fft.irfft(
        bins * (torch.arange(bins.shape[1], device=device) < cut_off), rows
    )
    recent = torch.arange(rows, 0, -1, device=device) <= _log_uniform(
        2, max(rows // 2, 2), count, device
    )
    waves = waves * recent
    size = (waves.square().sum(1, keepdim=True) / recent.sum(1, keepdim=True)).sqrt()
    return waves / size.clamp(min=1e-6) * _log_uniform(0.7, 3, count, device)


def injected_faults(count: int, rows: int, device: torch.device) -> Tensor:
    """The ablation's noise: a spike, a step, a ramp or an oscillation at a random row."""
    since = torch.arange(rows, device=device) - torch.randint(rows - 1, (count, 1), device=device)
    begun = since >= 0
    wobble = torch.sin(since * _log_uniform(0.2, 2, count, device))
    shapes = torch.stack([since == 0, begun, begun * since / since[:, -1:], begun * wobble], dim=1)
    which = torch.arange(count, device=device)
    sign = torch.randn(count, 1, device=device).sign()
    return shapes[which, which % 4] * sign * _log_uniform(0.7, 3, count, device)


def _log_uniform(low: float, high: float, count: int, device: torch.device) -> Tensor:
    values: Tensor = low * (high / low) ** torch.rand(count, 1, device=device)
    return values
