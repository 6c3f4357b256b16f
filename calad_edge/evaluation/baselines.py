"""Plain detectors to compare with. Each alarms above its 99th percentile on the training data."""

from __future__ import annotations

import numpy as np
from sklearn.decomposition import PCA
from sklearn.ensemble import IsolationForest
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from calad_edge.evaluation.datasets import Entity
from calad_edge.evaluation.metrics import Scored
from calad_runtime.arrays import Floats

BASELINES = ("IsolationForest", "PCA", "random score")


def score_baselines(entity: Entity, seed: int) -> dict[str, Scored]:
    scaler = make_pipeline(SimpleImputer(keep_empty_features=True), StandardScaler())
    train = scaler.fit_transform(entity.train.values)
    rows = np.concatenate(
        [train, scaler.transform(entity.test.select(entity.train.names, entity.train.states))]
    )
    scores = (
        -IsolationForest(random_state=seed).fit(train).score_samples(rows),
        _pca_error(train, rows),
        np.random.default_rng([seed, len(rows)]).random(len(rows)),
    )
    return {
        name: Scored(
            entity.truth,
            score[len(train) :],
            score[len(train) :] > np.quantile(score[: len(train)], 0.99),
        )
        for name, score in zip(BASELINES, scores, strict=True)
    }


def _pca_error(train: Floats, rows: Floats) -> Floats:
    """What the components that hold 90% of the variance cannot restore."""
    if train.any():
        pca = PCA(0.9, svd_solver="full").fit(train)
        rows = rows - pca.inverse_transform(pca.transform(rows))
    return np.asarray((rows**2).sum(axis=1), np.float64)
