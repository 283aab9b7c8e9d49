import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import copocone as cc

TALL, WIDE = np.array([[-0.1, 1], [-5, -0.1]]), np.array([[-0.1, 5], [-1, -0.1]])
FLOWER = [TALL, WIDE, TALL, WIDE]


def ray(angle):
    return np.array([np.cos(angle), np.sin(angle)])


def sectors(first, count=4):
    """Equal sectors. The first and the last meet only up to rounding."""
    angles = first + 2 * np.pi * np.arange(count + 1) / count
    return [np.array([ray(a + np.pi / 2), ray(b - np.pi / 2)]) for a, b in itertools.pairwise(angles)]


def assert_is_a_lyapunov_function(V, systems, cones, shared):
    x = np.random.default_rng(0).normal(size=(3000, len(systems[0])))
    for A, rows, P in zip(systems, cones, V.matrices, strict=True):
        inside = x[(x @ rows.T >= 0).all(axis=1)]
        values = ((inside @ P) * inside).sum(axis=1)
        assert np.allclose(V(inside), values) and (values > 0).all()
        assert (2 * ((inside @ P @ A) * inside).sum(axis=1) <= -V.rate * values).all()
        for point in shared:
            assert (rows @ point).min() < -1e-9 or point @ P @ point == pytest.approx(V(point), abs=1e-12)


@pytest.mark.parametrize(("inner", "r"), [("P+N", 0), ("I", 0), ("K", 1)])
def test_a_system_with_no_quadratic_lyapunov_function_is_proved_stable(inner, r):
    cones, (x, y) = sectors(-np.pi / 4), np.array([[2, -1], [1, 2]])
    # For every P, the derivatives of x'Px at these two points add up to 15 trace P.
    Z = np.outer(TALL @ x, x) + np.outer(WIDE @ y, y)
    assert (cones[0] @ x > 0).all() and (cones[1] @ y > 0).all() and np.allclose(Z + Z.T, 15 * np.eye(2))
    V = cc.control.piecewise_lyapunov(FLOWER, cones, inner, r)
    assert V and 0.05 < V.rate <= 0.2
    assert_is_a_lyapunov_function(V, FLOWER, cones, [ray(np.pi / 4 * k) for k in (1, 3, 5, 7)])


def test_an_unstable_switching_of_stable_systems_gets_no_proof():
    quarter = scipy.linalg.expm(TALL * np.pi / 2 / np.sqrt(5)) @ [-1, 0]
    assert quarter[0] == pytest.approx(0) and quarter[1] > 2
    V = cc.control.piecewise_lyapunov(FLOWER, sectors(np.pi / 2))
    assert not V and repr(V) == "<Lyapunov: no proof found>"
    with pytest.raises(cc.InputError, match="no proof"):
        V([1, 0])


def test_an_unstable_sliding_motion_gets_no_proof():
    # Each side lets (|x_1| + 3 |x_2|)^2 fall, but both push onto x_2 = 0, where their mean velocity is (x_1, 0).
    signs = [np.diag(s) for s in itertools.product((1, -1), repeat=2)]
    systems = [S @ np.array([[1, -3], [-2, -1]]) @ S for S in signs]
    assert (np.array([1, 3]) @ systems[0] < 0).all() and ((systems[0] + systems[1]) @ [1, 0] == [2, 0]).all()
    assert not cc.control.piecewise_lyapunov(systems, signs)


def test_a_stable_sliding_motion_is_proved():
    signs = [np.diag(s) for s in itertools.product((1, -1), repeat=2)]
    assert cc.control.piecewise_lyapunov([S @ np.array([[-1, 0], [-2, -1]]) @ S for S in signs], signs)


def test_overlapping_cones_mean_any_switching():
    assert cc.control.piecewise_lyapunov([TALL], [[]])
    assert not cc.control.piecewise_lyapunov([TALL, WIDE], [[], []])


def test_the_pieces_agree_on_shared_planes_in_three_dimensions():
    rng = np.random.default_rng(1)
    T = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    systems = [T @ scipy.linalg.block_diag(A, -1) @ T.T for A in FLOWER]
    cones = [rows @ T.T[:2] for rows in sectors(-np.pi / 4)]
    shared = [T @ np.r_[ray(np.pi / 4 * k), height] for k in (1, 3, 5, 7) for height in (-1, 0, 2)]
    assert_is_a_lyapunov_function(cc.control.piecewise_lyapunov(systems, cones), systems, cones, shared)


def sampled_margin(systems):
    """By linear programming: the most that V and -dV/dt can both be, on a grid of each of equal sectors."""
    count, rows, ends = len(systems), [], []
    for k, A in enumerate(systems):
        x = ray(2 * np.pi * (k + np.linspace(0, 1, 150)) / count)
        value, slope = (
            np.kron(np.eye(count)[k], np.c_[x[0] * f[0], x[0] * f[1] + x[1] * f[0], x[1] * f[1]]) for f in (x, A @ x)
        )
        rows += [-value, slope]
        ends.append(value[[0, -1]])
    below, jumps = np.vstack(rows), [ends[k][0] - ends[k - 1][1] for k in range(count)]
    below, jumps = np.c_[below, np.ones(len(below))], np.c_[jumps, np.zeros(count)]
    return -scipy.optimize.linprog(
        -np.eye(3 * count + 1)[-1], below, 0 * below[:, 0], jumps, np.zeros(count), (-1, 1)
    ).fun


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.integers(3, 5))
def test_a_spiral_is_proved_only_if_a_turn_shrinks_it_and_always_if_such_a_function_exists(seed, count):
    rng = np.random.default_rng(seed)
    systems = [np.array([[-0.1, -2], [2, -0.1]]) + rng.uniform(-0.8, 0.8, (2, 2)) for _ in range(count)]
    growth = 0
    for k, A in enumerate(systems):
        x = ray(2 * np.pi * (k + (np.arange(1000) + 0.5) / 1000) / count)
        f = A @ x
        growth += np.mean((x * f).sum(axis=0) / (x[0] * f[1] - x[1] * f[0]))
    cones = sectors(0, count)
    if V := cc.control.piecewise_lyapunov(systems, cones):
        assert growth < 0
        assert_is_a_lyapunov_function(V, systems, cones, [ray(2 * np.pi * k / count) for k in range(count)])
    assert V or sampled_margin(systems) < 1e-3


def test_no_time_means_no_proof():
    assert not cc.control.piecewise_lyapunov(FLOWER, sectors(-np.pi / 4), time_limit=0)


@pytest.mark.parametrize(
    ("systems", "cones", "words"),
    [
        (FLOWER[:3], sectors(0)[:3], r"cover the whole space: none holds x = \[1.0, -1.0\]"),
        (FLOWER, sectors(0)[:3], "4 items and cones 3"),
        ([], [], "0 items"),
        ([TALL, np.eye(3)], [[], []], r"systems\[1\] is 3 x 3"),
        ([TALL], [np.eye(3)], r"cones\[0\] is 3 x 3"),
    ],
)
def test_bad_input_is_refused(systems, cones, words):
    with pytest.raises(cc.InputError, match=words):
        cc.control.piecewise_lyapunov(systems, cones)
