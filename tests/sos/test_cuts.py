import itertools
import math

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import copocone as cc


@pytest.mark.parametrize(
    ("graph", "order", "value"),
    [
        (nx.cycle_graph(5), 1, 5 * (5 + math.sqrt(5)) / 8),
        (nx.cycle_graph(5), 2, 4),
        (nx.petersen_graph(), 1, 12.5),
        (nx.petersen_graph(), 2, 12),
        (nx.empty_graph(1), 2, 0),
    ],
)
def test_the_papers_bounds_are_met_from_above(graph, order, value):
    assert value <= cc.sos.max_cut_bound(graph, order).upper <= value + 1e-6


@given(st.integers(0, 10**6), st.integers(2, 6), st.sampled_from([2.0**-70, 1, 2.0**70]))
def test_the_squares_prove_the_bound_at_every_cut(seed, n, scale):
    W = np.triu(np.random.default_rng(seed).integers(-3, 6, (n, n)), 1) * scale
    W += W.T
    first, second = (cc.sos.max_cut_bound(W, order) for order in (1, 2))
    assert second.upper <= first.upper + 1e-6 * scale
    for bound, x in itertools.product((first, second), itertools.product((-1, 1), repeat=n)):
        z = np.array([math.prod(x[i] for i in monomial) for monomial in bound.monomials])
        assert bound.upper - (W.sum() - x @ W @ x) / 4 >= z @ bound.gram @ z >= 0


def test_with_no_time_the_bound_is_the_total_weight():
    assert 15 <= cc.sos.max_cut_bound(nx.petersen_graph(), time_limit=0).upper < 15.001


def test_a_large_graph_is_refused_at_order_two():
    with pytest.raises(cc.TooLargeError, match="60 vertices has 489,405 variables"):
        cc.sos.max_cut_bound(nx.cycle_graph(60))
