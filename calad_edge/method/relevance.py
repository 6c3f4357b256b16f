"""Stage 1, channel relevance: which channels explain an autoencoder's error? (Equations 1 to 3)"""

from __future__ import annotations

import warnings

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn import functional

from calad_edge.method.config import Config
from calad_edge.method.networks import Transformer
from calad_edge.method.optimise import Progress, optimise
from calad_edge.method.windows import Windows

LASSO_ROWS = 5000


def estimate_relevance(windows: Windows, config: Config, progress: Progress) -> Tensor:
    """One LASSO coefficient per channel; zero means irrelevant."""
    sizes = config.sizes
    with windows.device:
        autoencoder = nn.Sequential(
            Transformer(sizes, rows=windows.rows, channels=windows.channels, outputs=config.tokens),
            nn.Linear(sizes.width, sizes.patch_rows * windows.channels),
        )

    def restore(batch: Tensor) -> Tensor:
        restored: Tensor = autoencoder(batch)
        return restored.reshape(len(batch), -1, windows.channels)

    def loss_of(picked: Tensor) -> Tensor:
        batch = windows.cut(windows.starts[picked])
        return functional.mse_loss(restore(batch), batch[:, windows.rows % sizes.patch_rows :])

    optimise(
        autoencoder, loss_of, examples=len(windows), schedule=config.autoencoder,
        stage="Channel relevance", progress=progress,
    )  # fmt: skip
    sample = windows.sample(LASSO_ROWS)
    rows = sample.map(lambda batch: batch[:, -1].clone())
    error = sample.map(lambda batch: row_error(batch[:, -1], restore(batch)[:, -1]))
    coefficients = lasso(rows.cpu().numpy(), error.cpu().numpy(), config.lasso_alpha)
    return torch.as_tensor(coefficients, dtype=torch.float32, device=windows.device)


def row_error(rows: Tensor, restored: Tensor) -> Tensor:
    """Equation 2: the absolute error, averaged over channels."""
    return (rows - restored).abs().mean(-1)


def lasso(
    rows: NDArray[np.floating], error: NDArray[np.floating], alpha: float
) -> NDArray[np.float64]:
    """Equation 1, in scikit-learn's scaling: the squared error is divided by twice the rows."""
    from sklearn.exceptions import ConvergenceWarning  # here, so that `export` starts without it
    from sklearn.linear_model import Lasso

    with warnings.catch_warnings():
        # Twin channels slow the last digits, and only zero or not zero is used.
        warnings.simplefilter("ignore", ConvergenceWarning)
        fitted = Lasso(alpha=alpha, precompute=True).fit(rows.astype(float), error.astype(float))
    return np.asarray(fitted.coef_, dtype=np.float64)


def relevant_channels(coefficients: Tensor, monitored: Tensor) -> Tensor:
    """Equation 3. If LASSO chose no monitored channel, all of them count."""
    chosen = (coefficients != 0) & monitored
    return torch.where(chosen.any(), chosen, monitored)
