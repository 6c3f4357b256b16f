"""The `CALAD` estimator."""

from __future__ import annotations

import os
import re
import secrets
import warnings
import weakref
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from calad_edge.data.fault_log import read_log
from calad_edge.data.machine_file import machine_text
from calad_edge.data.reading.api import read_recordings, read_table
from calad_edge.data.reading.options import ReadOptions, as_trained
from calad_edge.data.table import Table
from calad_edge.model.options import Options
from calad_edge.model.scoring import score_table
from calad_edge.model.trained import Model
from calad_runtime import BackendError, Detector, Event, InputError, Result
from calad_runtime.engines.rule import AlarmRule, Threshold
from calad_runtime.model.files import PathLike, write_bytes
from calad_runtime.model.onnx_file import ONNX_FILE, ModelFile
from calad_runtime.model.spec import Choices

# Where each estimator's last call ended. Kept apart, since predicting must not change it.
_LAST_CALL: weakref.WeakKeyDictionary[CALAD, tuple[float | None, bytes]] = (
    weakref.WeakKeyDictionary()
)


class CALAD(BaseEstimator):  # type: ignore[misc]
    """An anomaly detector, by scikit-learn's conventions, but for its signs.

    A higher score is more anomalous, and a label is 1 for an alarm and 0 otherwise. `X` is a data
    frame, an array (rows, channels) or a path; `fit` also takes a list of them. The parameters
    are the options of `calad-edge train`, and `sensitivity` and `threshold` those of `score`.
    `machine` is a path or the file's text, and `faults` a path or rows of (start, end, name).
    """

    # For pickles from before these parameters:
    false_alarms: float | None = None
    threshold: Threshold = "auto"
    missing: Sequence[str | float] = ()
    angle: Sequence[str] = ()
    exclude: Sequence[str] = ()
    machine: PathLike | None = None
    faults: PathLike | Sequence[Sequence[str]] = ()

    def __init__(
        self,
        *,
        preset: str = "default",
        window: int | None = None,
        seed: int | None = 0,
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
        threshold: Threshold = "auto",
        missing: Sequence[str | float] = (),
        angle: Sequence[str] = (),
        exclude: Sequence[str] = (),
        machine: PathLike | None = None,
        faults: PathLike | Sequence[Sequence[str]] = (),
    ) -> None:
        self.preset, self.window, self.seed, self.device = preset, window, seed, device
        self.context, self.monitor, self.ignore = context, monitor, ignore
        self.period_s = period_s
        self.hold_rows = hold_rows
        self.max_steps = max_steps
        self.ablate = ablate
        self.sensitivity = sensitivity
        self.false_alarms = false_alarms
        self.threshold = threshold
        self.missing = missing
        self.angle = angle
        self.exclude = exclude
        self.machine = machine
        self.faults = faults

    def fit(self, X: Any, y: Any = None) -> Self:
        """Train on normal data. `y` is ignored."""
        given = {name: getattr(self, name) for name in Options.__dataclass_fields__}
        given["seed"] = secrets.randbits(32) if self.seed is None else self.seed
        if self.machine and not re.search("[=\n]", str(self.machine)):
            given["machine"] = machine_text(Path(self.machine))
        if isinstance(self.faults, str | os.PathLike):
            given["faults"] = read_log(Path(self.faults))
        options = Options(**given)
        AlarmRule(1.0, *self._choices()[:2])  # refuses now what scoring would
        is_many = isinstance(X, list | tuple) and all(
            np.ndim(x) == 2 or isinstance(x, str | Path) for x in X
        )
        tables = read_recordings(X if is_many and X else [X], self._reading())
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
        check_is_fitted(self)
        model = self.model_.choosing(self._choices())
        exported = self._exported() if model is self.model_ else model.export().model
        model.save(Path(folder))
        write_bytes(Path(folder) / ONNX_FILE, exported.data)
        return Path(folder)

    @classmethod
    def load(cls, folder: PathLike) -> Self:
        model = Model.load(Path(folder))
        saved = (model.manifest.spec.saved or Choices())._asdict()
        saved["false_alarms"] = saved["false_alarms"] or model.manifest.options.false_alarms
        return cls(**asdict(model.manifest.options) | saved)._adopt(model)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _choices(self) -> Choices:
        """A budget counts as a choice only where it differs from that of training."""
        trained = self.model_.manifest.options.false_alarms if hasattr(self, "model_") else None
        budget = None if self.false_alarms in (None, trained) else float(self.false_alarms or 0)
        threshold = self.threshold if isinstance(self.threshold, str) else float(self.threshold)
        return Choices(float(self.sensitivity), threshold, budget)

    def _reading(self) -> ReadOptions:
        codes = [self.missing] if isinstance(self.missing, str | int | float) else self.missing
        return ReadOptions(missing=codes)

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

    def _detector(self) -> Detector:
        """The backend that "auto" takes on a CPU, so that the saved model gives the same digits."""
        model, choices = self._exported(), self._choices()._asdict()
        try:
            return Detector(model, backend="native", **choices)
        except BackendError:
            return Detector(model, backend="cpu", **choices)

    def _score(self, X: Any) -> tuple[Table, Result]:
        with self._detector() as detector:
            if isinstance(X, np.ndarray) and X.shape == (len(detector.channels),) != (1,):
                raise InputError(
                    f"That is one row, and a score needs {detector.window}. Reshape your data to "
                    "(rows, channels), or score row by row with Detector.stream()."
                )
            table = read_table(X, as_trained(self._reading(), detector.spec))
            result = score_table(detector, table, _warn)
        self._warn_of_chunks(table)
        return table, result

    def _warn_of_chunks(self, table: Table) -> None:
        times_s, period_s = table.times_s, self.model_.manifest.spec.period_s
        before = _LAST_CALL.get(self)
        now = (None if times_s is None else float(times_s[-1]), table.values[:4].tobytes())
        _LAST_CALL[self] = now
        if before is None or before[1] == now[1]:
            return
        if (
            times_s is None
            or before[0] is None
            or 0 < times_s[0] - before[0] <= 2 * (period_s or 0)
        ):
            _warn(
                f"Each call starts with a warm-up of {self.window_ - 1} rows without a score, and "
                "knows no earlier condition. "
                "If this is the next chunk of one recording, use Detector.stream() instead."
            )

    def _per_row(self, X: Any, field: str, otherwise: float) -> NDArray[Any]:
        table, result = self._score(X)
        values: NDArray[Any] = getattr(result, field)
        return (
            values
            if table.of_input is None
            else np.append(values, values.dtype.type(otherwise))[table.of_input]
        )


def _in_python(message: str) -> str:
    """Messages name the command line's options."""
    message = re.sub(r"--(threshold|missing) (fixed|none)", r'\1="\2"', message)
    return re.sub(r"--period (\S+?)\.?$", r"period_s=\1.", message).replace(" (see --keep)", "")


def _warn(*messages: str) -> None:
    for message in messages:
        warnings.warn(_in_python(message), stacklevel=3)
