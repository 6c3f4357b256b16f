"""What a machine hears of its siblings."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from calad_runtime.engines.consensus import Consensus
from calad_runtime.model.siblings import Shared, Siblings

TIMES_S = 60.0 * np.arange(300)
WEATHER = np.sin(np.arange(300) / 20)


def heard(values, sizes, cuts=()):
    """For each machine and row: the others' median, and their number."""
    members = [Siblings(period_s=60, shared=(Shared("power", 0, own, 0.5, 0.5),)) for own in sizes]
    consensus, parts = Consensus(members), []
    for rows in np.split(np.arange(values.shape[1]), sorted(cuts)):
        found = consensus.push(
            {i: (own[rows, None], TIMES_S[rows]) for i, own in enumerate(values)}
        )
        parts.append(np.stack(list(found.values())))
    return np.concatenate(parts, axis=1)


@given(seed=st.integers(0, 999), machines=st.integers(2, 7), cuts=st.sets(st.integers(1, 299)))
def test_each_hears_the_median_of_the_others_in_its_own_size_however_rows_are_cut(
    seed, machines, cuts
):
    random = np.random.default_rng(seed)
    sizes, scaled = (
        random.uniform(1, 9, machines),
        WEATHER + random.normal(0, 0.05, (machines, 300)),
    )
    found = heard(sizes[:, None] * scaled, sizes, cuts)
    for machine, own in enumerate(found):
        others = np.median(np.delete(scaled, machine, axis=0), axis=0)
        np.testing.assert_allclose(own[:, 0], sizes[machine] * others, atol=1e-9)
    assert (found[..., 1] == machines - 1).all()


def test_a_faulty_sibling_loses_its_say_and_an_absent_one_is_not_counted():
    values = np.tile(WEATHER, (3, 1))
    values[2, 100:200] += 4
    values[1:, 280:] = np.nan
    first = heard(values, [1, 1, 1])[0]
    np.testing.assert_allclose(first[103:280, 0], WEATHER[103:280])
    assert np.isnan(first[280:, 0]).all() and not first[280:, 1].any()
