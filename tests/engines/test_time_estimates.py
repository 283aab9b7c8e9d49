import math

import networkx
import numpy as np
import pytest

import copocone as cc
from copocone.contract.blocks import Layout
from copocone.engines import time_estimates
from copocone.engines.through_scs import allowance
from copocone.problems import stable_set
from copocone.tree import worker_pool


@pytest.mark.parametrize(
    ("n", "cone", "r", "solver"),
    [(256, "K", 1, "auto"), (60, "Q", 2, "auto"), (150, "K", 1, "scs"), (28, "K", 1, "cvxopt")],
)
def test_a_cone_that_cannot_be_set_up_in_time_is_not_built_and_the_bound_is_n(n, cone, r, solver, monkeypatch):
    built = []
    monkeypatch.setattr(Layout, "of", lambda *arguments: built.append(arguments))
    bounds = stable_set(networkx.cycle_graph(n)).bound(cone, r=r, solver=solver, time_limit=2, symmetry=False)
    assert not built and bounds.inner.status == "time_limit"
    assert 1 <= bounds.lower <= n // 2 and bounds.upper == n
    assert bounds.y == pytest.approx([1 / n])
    assert f"at most {n}" in cc.verify(bounds.certificate())


def test_scs_is_stopped_by_a_count_where_it_would_not_look_at_the_clock_in_time():
    small, large = cc.cone("K", 1).size(5), cc.cone("K", 1).size(80)
    assert allowance(large, math.inf, 1000) == (math.inf, 1000)
    assert allowance(small, 3, 1000) == (pytest.approx(3, abs=0.01), 1000)
    assert 1 <= allowance(large, 3, 1000)[1] < 25


def test_a_root_that_cannot_be_bounded_in_time_is_not_begun(monkeypatch):
    monkeypatch.setattr(time_estimates, "VISITING", 1.0)
    monkeypatch.setattr("copocone.tree.linear.relaxation.SOLVE_SECONDS", 1000.0)
    monkeypatch.setattr(worker_pool, "process_job", None)
    flow, distance = np.random.default_rng(0).integers(0, 100, (2, 6, 6))
    bounds = cc.problems.qap(flow, distance).refine(time_limit=600)
    assert (bounds.status, bounds.nodes) == ("time_limit", 0)
    assert -math.inf < bounds.lower <= bounds.upper < math.inf
