from collections import Counter

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from calad_edge.data.table import Table
from calad_edge.model.options import ABLATIONS, Options
from calad_edge.model.prepare import prepare
from calad_edge.model.trained import Model
from calad_edge.scorer.scaling import scale_windows
from calad_runtime import InputError
from support import CHANNELS, V1, clock_s, faulty_pump, pump


def table(values, **more):
    return Table(names=tuple(f"c{i}" for i in range(values.shape[1])), values=values, **more)


def train(*tables, **options):
    return Model.train(
        tables, Options(**{"max_steps": 3, "device": "cpu", **options}), lambda _: None
    )


def scores(model, values):
    origin = [channel.origin for channel in model.manifest.spec.channels]
    with torch.no_grad():
        return model.scorer(torch.tensor(values[None] - origin, dtype=torch.float32))[0][0].numpy()


def windows_of(*tables, **options):
    data, config = prepare(tables, Options(**options), lambda _: None)
    return scale_windows(data, config, torch.device("cpu"))[1]


def test_the_seed_alone_decides_the_model():
    before = torch.random.get_rng_state()
    first, again, other = (train(table(pump(400)), seed=seed) for seed in (1, 1, 2))
    assert first.weights == again.weights != other.weights
    assert torch.equal(before, torch.random.get_rng_state())


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize(
    "values",
    [
        pump(400)[:, :1],
        np.ones((400, 3)),
        np.c_[pump(400), np.zeros(400)],
        pump(400)[:, 3:],
        pump(400) * 1e-12,
        pump(400) * 1e10,
    ],
    ids=["one channel", "all constant", "one constant", "one flag", "tiny", "huge"],
)
def test_awkward_channels_train_and_score(values, preset):
    assert np.isfinite(scores(train(table(values), preset=preset), values)).all()


def test_a_channel_that_was_constant_alarms_when_it_moves():
    values = np.c_[pump(400)[:, :2], np.full(400, 7.0)]
    model = train(table(values), max_steps=30)
    values[300:, 2] = 8
    assert scores(model, values)[-1] > model.manifest.spec.threshold


def test_an_error_code_in_training_does_not_set_the_scale():
    values = pump(400)
    values[[50, 300], [0, 1]] = -9999, 3.4e38
    channels = train(table(values)).manifest.spec.channels
    np.testing.assert_allclose(
        [c.scale for c in channels[:2]], pump(400).std(axis=0)[:2], rtol=0.02
    )


@pytest.mark.parametrize("window", [8, 13, 37])
def test_any_window_works(window):
    assert len(scores(train(table(pump(300)), window=window), pump(100))) == 100 - window + 1


@pytest.mark.parametrize("ablation", ABLATIONS)
def test_each_ablation_changes_the_model(ablation):
    values = np.c_[pump(300), np.full(300, 5.0)]
    assert train(table(values), ablate=[ablation]).weights != train(table(values)).weights


def test_the_paper_preset_scores_one_less_the_normal_probability():
    model = train(table(pump(300)[:, :2]), preset="paper")
    with torch.no_grad():
        score, label, probabilities, *_ = model.scorer(
            torch.tensor(faulty_pump()[None, :, :2]).float()
        )
    assert model.manifest.spec.window == 200 and probabilities.shape[-1] == 10
    np.testing.assert_allclose(score, 1 - probabilities[..., 0], atol=1e-6)
    assert torch.equal(label == 1, probabilities.argmax(-1) != 0)


def test_no_window_spans_two_files_a_gap_or_a_labelled_row():
    assert windows_of(table(pump(100)), table(pump(100)), window=32).starts.tolist() == [
        *range(69),
        *range(100, 169),
    ]
    times_s = clock_s(200) + 1e5 * (np.arange(200) >= 100)
    gapped = table(pump(200), times_ns=(times_s * 1e9).astype(int))
    assert len(windows_of(gapped, window=32, preset="paper")) == 2 * 69
    # The default preset scores a start at once, so it learns those windows too.
    assert windows_of(gapped, window=32).starts.tolist() == [*range(69), *range(100, 200)]
    assert len(windows_of(table(pump(201), labels=np.arange(201) == 100), window=32)) == 2 * 69


def test_windows_are_views_and_long_data_is_bounded():
    assert windows_of(table(pump(5000))).series.shape == (5000, 4)
    assert len(windows_of(table(pump(600_000)[:, :1])).series) < 260_000
    assert Options().config(rows=10**9).contrastive.steps_for(10**9) == 300


def test_roles_follow_the_data_and_the_options():
    def context(**options):
        model = train(Table(names=CHANNELS, values=pump(200)), **options)
        return [c.name for c in model.manifest.spec.channels if c.role == "context"]

    assert (context(), context(monitor="m*"), context(context="FL*", ignore="mode")) == (
        ["mode"],
        [],
        ["flow"],
    )
    with pytest.raises(InputError, match="matches no channel"):
        context(ignore="nothing")
    with pytest.raises(InputError, match="Too few rows"):
        train(table(pump(30)))


class HostReads(TorchDispatchMode):
    """Counts the operations that would make a GPU wait for the host."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += any(
            name in str(function) for name in ("_local_scalar_dense", "nonzero", "masked_select")
        )
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_no_training_step_reads_back_to_the_host(preset):
    at_step, reads = {}, HostReads()

    def progress(stage, done, total):
        at_step.setdefault(stage, []).append(reads.count)

    with reads:
        Model.train(
            [table(pump(300))],
            Options(preset=preset, max_steps=4, device="cpu"),
            lambda _: None,
            progress,
        )
    stepped = [Counter(counts) for counts in at_step.values() if len(counts) == 4]
    assert reads.count and [len(counts) for counts in stepped] == [1, 1, 1]


@pytest.mark.parametrize("options", [{}, {"preset": "paper"}, {"ablate": "injection"}])
def test_no_tensor_is_made_on_the_default_device(options):
    """Here the default is one that cannot mix with the training device, as the CPU with CUDA."""
    expected = train(table(pump(300)), **options).weights
    with torch.device("meta"):
        assert train(table(pump(300)), **options).weights == expected


def test_a_version_1_folder_still_gives_its_scores():
    found = scores(Model.load(V1 / "model"), faulty_pump())
    np.testing.assert_allclose(found, np.loadtxt(V1 / "scores.txt")[31:], rtol=2e-3, atol=2e-3)
