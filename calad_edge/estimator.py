"""The `CALAD` estimator."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from calad_edge.data.reading.api import read_recordings, read_table
from calad_edge.data.reading.options import ReadOptions
from calad_edge.data.table import Table
from calad_edge.model.options import Options
from calad_edge.model.scoring import score_table
from calad_edge.model.trained import Model
from calad_runtime import Detector, Event, Result
from calad_runtime.files import PathLike, write_bytes
from calad_runtime.model_file import ONNX_FILE, ModelFile


class CALAD(BaseEstimator):  # type: ignore[misc]
    """An anomaly detector, by scikit-learn's conventions, but for its signs.

    A higher score is more anomalous, and a label is 1 for an alarm and 0 otherwise. `X` is a data
    frame, an array (rows, channels) or a path; `fit` also takes a list of them. The parameters
    are the options of `calad-edge train`.
    """

    false_alarms: float | None = None  # for pickles from before it

    def __init__(
        self,
        *,
        preset: str = "default",
        window: int | None = None,
        seed: int = 0,
        device: str = "auto",
        context: Sequence[str] = (),
        monitor: Sequence[str] = (),
        ignore: Sequence[str] = (),
        period_s: float | None = None,
        hold_rows: int | None = None,
        max_steps: int | None = None,
        ablate: Sequence[str] = (),
        sensitivity: float = 1.0,
        false_alarms: float | None = None,
    ) -> None:
        self.preset, self.window, self.seed, self.device = preset, window, seed, device
        self.context, self.monitor, self.ignore = context, monitor, ignore
        self.period_s = period_s
        self.hold_rows = hold_rows
        self.max_steps = max_steps
        self.ablate = ablate
        self.sensitivity = sensitivity
        self.false_alarms = false_alarms

    def fit(self, X: Any, y: Any = None) -> Self:
        """Train on normal data. `y` is ignored."""
        options = Options(**{k: v for k, v in self.get_params().items() if k != "sensitivity"})
        is_many = isinstance(X, list | tuple) and all(
            np.ndim(x) == 2 or isinstance(x, str | Path) for x in X
        )
        tables = read_recordings(X if is_many and X else [X])
        for table in tables:
            _warn(*table.warnings)
        return self._adopt(Model.train(tables, options, _warn))

    def decision_function(self, X: Any) -> NDArray[np.float32]:
        """One score per row of `X`; NaN before the first full window."""
        return self._per_row(X, "score", np.nan)

    score_samples = decision_function

    def predict(self, X: Any) -> NDArray[np.int8]:
        return self._per_row(X, "label", 0)

    def predict_condition(self, X: Any) -> NDArray[np.int8]:
        """1 for each row of `X` that is under a condition."""
        return self._per_row(X, "condition", 0)

    def events(self, X: Any) -> tuple[Event, ...]:
        """The anomalies and conditions in `X`. Their rows count in time order."""
        return self._score(X)[1].events

    def fit_predict(self, X: Any, y: Any = None) -> NDArray[np.int8]:
        return self.fit(X).predict(X)

    def save(self, folder: PathLike) -> Path:
        """Write the model folder, `model.onnx` included."""
        exported = self._exported()
        self.model_.save(Path(folder))
        write_bytes(Path(folder) / ONNX_FILE, exported.data)
        return Path(folder)

    @classmethod
    def load(cls, folder: PathLike) -> Self:
        model = Model.load(Path(folder))
        return cls(**asdict(model.manifest.options))._adopt(model)

    def _adopt(self, model: Model) -> Self:
        spec, self.model_ = model.manifest.spec, model
        self._model_file: ModelFile | None = None
        self.feature_names_in_, self.n_features_in_ = np.array(spec.names, object), len(spec.names)
        self.window_, self.threshold_ = spec.window, spec.threshold
        self.relevant_channels_ = model.manifest.relevant_channels
        return self

    def _exported(self) -> ModelFile:
        check_is_fitted(self)
        self._model_file = self._model_file or self.model_.export().model
        return self._model_file

    def _score(self, X: Any) -> tuple[Table, Result]:
        choices: dict[str, Any] = {
            "sensitivity": self.sensitivity,
            "false_alarms": self.false_alarms,
        }
        with Detector(self._exported(), backend="cpu", **choices) as detector:
            table = read_table(X, ReadOptions(keep=detector.channels))
            return table, score_table(detector, table, _warn)

    def _per_row(self, X: Any, field: str, otherwise: float) -> NDArray[Any]:
        table, result = self._score(X)
        values: NDArray[Any] = getattr(result, field)
        return (
            values
            if table.of_input is None
            else np.append(values, values.dtype.type(otherwise))[table.of_input]
        )


def _warn(*messages: str) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=3)
