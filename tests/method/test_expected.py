import numpy as np
from calad_edge.scorer.expected import learn_expectations

from calad_edge.method.optimise import silent
from calad_runtime.model.spec import Channel
from machine import lagged


def relations_of(target, **columns):
    common = {"role": "monitored", "hold_rows": 10, "drifting": False, "origin": 0}
    channels = [
        Channel(name=name, centre=own.mean(), scale=own.std(), precise_span=1e30, **common)
        for name, own in columns.items()
    ]
    found = learn_expectations([np.stack(list(columns.values()), 1)], channels, silent).relations
    return [r for r in found if r.target == list(columns).index(target) and not r.is_range]


def test_a_fellow_effect_does_not_hide_a_bent_cause():
    random, rows = np.random.default_rng(0), 40_000
    supply, demand = (random.uniform(0, 1, rows // n).repeat(n) for n in (200, 125))
    heat = lagged((supply - demand / 2) ** 2, 64)
    fellow = heat + 0.3 * heat.std() * lagged(random.normal(0, 8, rows), 32)
    best = relations_of("heat", heat=heat, fellow=fellow, supply=supply, demand=demand)[0]
    assert best.noise < 0.05 and {2, 3} <= set(best.inputs)


def test_noise_has_no_expected_value():
    first, second = np.random.default_rng(0).normal(size=(2, 20_000))
    assert relations_of("first", first=first, second=second) == []
