"""Each equation of the paper, against a case small enough to work out on paper."""

from dataclasses import replace
from math import log

import numpy as np
import pytest
import torch
from torch import tensor

from calad_edge.method import classes, contrastive, neighbours, pairs, relevance
from calad_edge.method.config import PAPER
from calad_edge.method.optimise import silent
from calad_edge.method.windows import Windows
from calad_edge.model.options import DEFAULT


def logits(*probabilities):
    return tensor(probabilities).log()


def test_1_lasso_shrinks_each_orthogonal_coefficient_by_alpha():
    rows = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    error = 3 + 0.5 * rows[:, 0] + 0.05 * rows[:, 1]
    np.testing.assert_allclose(relevance.lasso(rows, error, alpha=0.1), [0.4, 0], atol=1e-9)


def test_2_a_rows_error_is_its_mean_absolute_error():
    error = relevance.row_error(tensor([[1.0, 2], [0, 0]]), tensor([[2.0, -1], [0, 1]]))
    assert error.tolist() == [2, 0.5]


@pytest.mark.parametrize(
    ("coefficients", "expected"),
    [
        ([0.2, 0, 0], [1, 0, 0]),
        ([-1, 1, 1], [1, 1, 0]),
        ([0, 0, 0], [1, 1, 0]),
        ([0, 0, 1], [1, 1, 0]),
    ],
)
def test_3_relevant_channels_have_a_coefficient_and_are_never_none(coefficients, expected):
    assert (
        relevance.relevant_channels(tensor(coefficients), tensor([True, True, False])).tolist()
        == expected
    )


def test_4_noise_goes_into_the_spectrum(monkeypatch):
    # 2 in bin 0 and 4 in bin 1 of four bins give 0.5 + cos(pi t / 2).
    monkeypatch.setattr(
        torch,
        "randn",
        lambda *_, **__: tensor([[[2.0, 0], [4, 0], [0, 0], [0, 0]]]) / pairs.SPECTRUM_NOISE,
    )
    np.testing.assert_allclose(
        pairs.spectrum_noise(1, 4, "cpu"), [[1.5, 0.5, -0.5, 0.5]], atol=1e-6
    )


@pytest.mark.parametrize(
    ("augmentation", "positive", "negative"),
    [("channel-wise", [0, 1, 1], [1, 0, 0]), ("all-channel", [1, 1, 1], [1, 1, 1])],
)
def test_4_positives_perturb_the_irrelevant_channels_and_negatives_the_relevant(
    augmentation, positive, negative
):
    windows = Windows(torch.arange(60.0).reshape(20, 3), tensor([0, 5]), rows=8)
    made = pairs.Pairs(
        windows,
        tensor([True, False, False]),
        torch.ones(3, dtype=bool),
        replace(PAPER, augmentation=augmentation),
    )
    clean = torch.stack([windows.series[:8], windows.series[5:13]])
    changed = [
        (made.cut(view(windows.starts)) != clean).any(1).any(0).tolist()
        for view in (made.anchors, made.positives, made.negatives)
    ]
    assert changed == [[0, 0, 0], positive, negative]


def test_5_and_6_the_triplet_loss():
    anchor = tensor([[0.0, 0], [0, 0]])
    positive = tensor([[1.0, 1], [1, 0]])
    negative = tensor([[0.0, 1], [3, 0]])
    assert neighbours.triplet_loss(anchor, positive, negative, margin=1) == ((2 - 1 + 1) + 0) / 2


@pytest.mark.parametrize("block", [4_000_000, 1])
def test_7_and_8_nearest_and_furthest_neighbours(monkeypatch, block):
    monkeypatch.setattr(neighbours, "BLOCK_DISTANCES", block)
    points, starts = tensor([[0.0], [1], [4], [9]]), tensor([0, 1, 50, 100])
    nearest, furthest = neighbours.search(points, starts, anchors=4, apart_rows=0)
    assert (nearest.tolist(), furthest.tolist()) == ([1, 0, 1, 2], [3, 3, 3, 0])
    assert neighbours.search(points, starts, anchors=2, apart_rows=8)[0].tolist() == [2, 2]


def test_9_the_contrastive_loss_pushes_the_furthest_neighbour_away():
    anchor, near = logits([0.8, 0.2]), logits([0.5, 0.5])
    loss = contrastive.contrastive_loss(anchor, near, logits([0.1, 0.9]))
    assert loss == pytest.approx(-log(0.5) - log(1 - 0.26), abs=1e-6)
    assert loss < contrastive.contrastive_loss(anchor, near, anchor)


def test_10_the_reconstruction_loss():
    assert (
        contrastive.reconstruction_loss(tensor([[1.0, 2], [3, 4]]), tensor([[1.0, 0], [3, 8]]))
        == (4 + 16) / 4
    )


@pytest.mark.parametrize(
    ("loss", "expected"),
    [("joint", 4 + log(100 / 9)), ("contrastive", log(100 / 9)), ("reconstruction", 4)],
)
def test_11_the_joint_loss_is_their_sum(monkeypatch, loss, expected):
    # A network of zeros gives ten equal classes, -log 0.1 - log 0.9, and restores 0 for every 2.
    config, seen = replace(DEFAULT, loss=loss), []
    windows = Windows(torch.full((70, 1), 2.0), tensor([0, 1]), rows=64)
    made = pairs.Pairs(windows, tensor([True]), tensor([True]), config)
    network = contrastive.Network(config, channels=1).requires_grad_(False)
    for weights in network.parameters():
        weights.zero_()
    monkeypatch.setattr(
        contrastive, "optimise", lambda _, loss_of, **__: seen.append(loss_of(tensor([0, 1])))
    )
    contrastive.train_network(
        network, neighbours.Triplets(*[made.anchors(windows.starts)] * 3), made, config, silent
    )
    assert seen == [pytest.approx(expected, abs=1e-5)]


def test_12_the_normal_class_is_the_commonest_and_any_other_is_an_anomaly():
    assert classes.normal_class(logits([0.1, 0.2, 0.7], [0.5, 0.4, 0.1], [0.3, 0.3, 0.4])) == 2
    assert classes.anomaly_label(tensor([[0.4, 0.3, 0.3], [0.4, 0.5, 0.1]])).tolist() == [
        False,
        True,
    ]


def test_13_the_score_is_one_less_the_normal_probability():
    np.testing.assert_allclose(
        classes.anomaly_score(tensor([[0.4, 0.3, 0.3], [0.9, 0.1, 0]])), [0.6, 0.1]
    )
