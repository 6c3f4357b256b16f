import numpy as np
import pandas as pd
import pytest
from sklearn.utils.estimator_checks import check_estimator

from calad_edge import CALAD
from calad_runtime import Detector, InputError
from machine import FAN_CHANNELS, V2, fan

WAVE = np.sin(np.arange(600) / 7)[:, None] + np.random.default_rng(0).normal(0, 0.1, (600, 2))
FRAME = pd.DataFrame(WAVE, pd.date_range("2024-01-01", periods=600, freq="min"), ["a", "b"])


@pytest.fixture
def fitted():
    return CALAD(max_steps=5, window=np.int64(16), seed=np.int32(1)).fit(FRAME)


@pytest.mark.parametrize(
    "data", [FRAME.to_period("min"), pd.concat({"pump": FRAME}, names=["machine"])]
)
def test_times_are_found_in_any_index(data):
    assert CALAD(max_steps=1, seed=None).fit(data).model_.manifest.spec.period_s == 60


def test_masks_objects_and_sparse_frames_mean_their_values(fitted):
    masked = np.ma.masked_greater(np.where(np.arange(600)[:, None] == 300, 1e20, WAVE), 9)
    np.testing.assert_array_equal(
        fitted.decision_function(masked), fitted.decision_function(masked.filled(np.nan))
    )
    for data in (WAVE.astype(object), FRAME.astype(pd.SparseDtype(float))):
        np.testing.assert_array_equal(
            fitted.decision_function(data), fitted.decision_function(FRAME)
        )
    with pytest.raises(InputError, match="one row"):
        fitted.predict(WAVE[0])


def test_what_it_is_set_to_is_what_it_saves(fitted, tmp_path):
    chosen = {"sensitivity": 0.01, "threshold": "fixed", "false_alarms": 30}
    faulty = FRAME + 3 * (np.arange(600) // 20 == 15)[:, None]
    assert fitted.predict(faulty).any()
    fitted.set_params(**chosen).save(tmp_path)
    assert chosen.items() <= CALAD.load(tmp_path).get_params().items()
    assert (
        not fitted.predict(faulty).any() and not Detector.load(tmp_path).score(faulty).label.any()
    )
    assert Detector.load(tmp_path, sensitivity=1).score(faulty).label.any()


def test_a_next_chunk_is_warned_of(fitted):
    fitted.predict(FRAME[:300])
    with pytest.warns(UserWarning, match="warm-up of 15 rows"):
        fitted.predict(FRAME[300:])


@pytest.mark.filterwarnings("ignore:.*(no times|raised the threshold)")
def test_the_estimator_and_the_commands_carry_conditions(cli):
    data = pd.DataFrame(fan(5000, wear={"flow": lambda x: 0.85 * x}), columns=FAN_CHANNELS)
    estimator = CALAD.load(V2 / "model")
    (condition,) = [event for event in estimator.events(data) if event.kind == "condition"]
    estimator.save("model")
    data.to_csv("data.csv", index=False)
    assert condition.message in cli("score", "data.csv", "-o", "s.csv", "--events", "e.csv").err
    assert pd.read_csv("s.csv").condition.tolist() == estimator.predict_condition(data).tolist()
    cli(
        "mark",
        "model",
        "data.csv",
        "--event",
        list(pd.read_csv("e.csv").kind).index("condition") + 1,
    )
    assert "a condition" not in cli("score", "data.csv", "-o", "s.csv").err


TOO_FEW_ROWS = "It fits on a few dozen rows, and training needs several windows."
IN_TIME = "A row's score depends on the rows before it."
OWN_WORDS = "Bad input is an InputError, which names the cause in our own words."
NOT_APPLICABLE = {
    **dict.fromkeys(
        (
            "check_dict_unchanged",
            "check_dont_overwrite_parameters",
            "check_estimators_dtypes",
            "check_estimators_fit_returns_self",
            "check_estimators_overwrite_params",
            "check_estimators_pickle",
            "check_f_contiguous_array_estimator",
            "check_fit2d_1feature",
            "check_fit2d_1sample",
            "check_fit2d_predict1d",
            "check_fit_score_takes_y",
            "check_n_features_in_after_fitting",
            "check_pipeline_consistency",
            "check_readonly_memmap_input",
        ),
        TOO_FEW_ROWS,
    ),
    "check_methods_sample_order_invariance": IN_TIME,
    "check_methods_subset_invariance": IN_TIME,
    "check_dtype_object": OWN_WORDS,
    "check_estimators_empty_data_messages": OWN_WORDS,
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_checks():
    results = check_estimator(
        CALAD(window=8, max_steps=1), expected_failed_checks=NOT_APPLICABLE, on_fail=None
    )
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []
    assert {r["check_name"] for r in results if r["status"] == "xfail"} == set(NOT_APPLICABLE)
