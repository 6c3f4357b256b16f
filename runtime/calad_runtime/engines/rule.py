"""What the user chose for alarms, and the shape of an alarm that all parts agree on."""

from __future__ import annotations

import math
import warnings
from typing import Literal

import numpy as np

from calad_runtime.errors import InputError
from calad_runtime.model.budget import check_budget, strictness
from calad_runtime.model.spec import Choices, Spec

Threshold = Literal["auto", "fixed"] | float

DEAF = 10  # times the trained threshold
RELEASE = 0.7  # an alarm holds until the score falls below this share of the threshold
LASTING, LASTING_TICKS = 0.77, 6  # from format 2, this share opens one too, if it lasts
# Healthy scores lie close below the threshold, so a sensitivity above 1 counts only by this power.
SENSITIVITY_EXPONENT = 0.25
MOST_LEARNT = 3.0  # a condition's limit never grows beyond this many times the trained one


def parse_threshold(text: str | None) -> Threshold | None:
    if text is None:
        return None
    try:
        return "auto" if text == "auto" else "fixed" if text == "fixed" else float(text)
    except ValueError:
        raise InputError(
            f"--threshold is {text!r}. Choose auto, fixed or a number above 0."
        ) from None


class AlarmRule:
    """The user's choices: how sensitive, and whether thresholds and limits may learn."""

    def __init__(
        self, trained: float, sensitivity: float, threshold: Threshold, *, is_gentle: bool = False
    ) -> None:
        if not 0.01 <= sensitivity <= 100:
            raise InputError(
                f"The sensitivity is {sensitivity}. Choose 0.01 to 100; above 1, it alarms more."
            )
        if threshold not in ("auto", "fixed") and (
            isinstance(threshold, str) or not 0 < threshold < math.inf
        ):
            raise InputError(
                f"The threshold is {threshold!r}. Choose auto, fixed or a number above 0."
            )
        self.trained = trained if isinstance(threshold, str) else float(threshold)
        self.sensitivity, self.follows = sensitivity, threshold == "auto"
        gain = min(sensitivity, sensitivity**SENSITIVITY_EXPONENT) if is_gentle else sensitivity
        self.base = np.float32(self.trained / gain)
        self.false_alarms: float | None = None  # the budget, if it is not the trained one
        self.strictness = gain  # divides the limits of conditions

    @classmethod
    def of(cls, spec: Spec, choices: Choices) -> AlarmRule:
        sensitivity, threshold, false_alarms = choices
        check_budget(false_alarms)
        if isinstance(threshold, int | float) and threshold > DEAF * spec.threshold:
            warnings.warn(
                f"The threshold {threshold:g} is over {DEAF} times the trained one, "
                f"{spec.threshold:.3g}: hardly any anomaly will alarm.",
                stacklevel=3,
            )
        if spec.budget is None:
            if false_alarms is not None:
                raise InputError(
                    "This model has no false-alarm budget. "
                    "Train it again with the default preset, or use the sensitivity."
                )
            return cls(spec.threshold, sensitivity, threshold)
        trained = spec.threshold if false_alarms is None else spec.budget.threshold(false_alarms)
        rule = cls(trained, sensitivity, threshold, is_gentle=True)
        rule.false_alarms = false_alarms
        rule.strictness *= strictness(false_alarms or spec.budget.per_month)
        return rule
