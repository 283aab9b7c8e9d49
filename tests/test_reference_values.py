import math

import numpy as np
import pytest
from known import (
    GENETICS,
    HORN,
    ICOSAHEDRON,
    PADDED_HORN,
    PENTAGON,
    PORTFOLIO,
    PROGRAMS,
    cone_and_level,
    cone_value,
    random_graph,
    stability_number,
)

import copocone as cc

each_program = pytest.mark.parametrize("program", PROGRAMS, ids=lambda program: program["name"])


def model_of(program):
    return cc.Model(program["C"], program["A"], program["b"])


@each_program
@pytest.mark.parametrize("solver", ["auto", "cvxopt"])
def test_bound_meets_every_reference_value(program, solver):
    for key, value in program["values"].items():
        assert cone_value(model_of(program), *cone_and_level(key), solver=solver) == pytest.approx(value, rel=1e-5)


@each_program
@pytest.mark.parametrize("side", ["primal", "dual"])
def test_relax_meets_every_reference_value(program, side):
    for key, value in program["values"].items():
        problem = model_of(program).relax(*cone_and_level(key), side=side)
        problem.solve(solver="cvxopt")
        assert problem.value == pytest.approx(value, rel=1e-5), key


def levels(name, *values):
    return {f"{name}{r}": value for r, value in enumerate(values)}


TABLE = {
    "pentagon": (
        PENTAGON,
        {
            **levels("I", 0, 1 / 3, 1 / 3, 2 / 5),
            "O0": 0.5,
            "P+N": 0.447214,
            "Q1": 0.5,
            "K1": 0.5,
            "Q2": 0.5,
            "K2": 0.5,
        },
    ),
    "icosahedron": (
        ICOSAHEDRON,
        {
            **levels("I", 0, 0, 1 / 6, 1 / 5),
            **levels("O", 1 / 2, 1 / 3),
            "P+N": 0.309017,
            "Q1": 0.309017,
            "K1": 0.309017,
            "Q2": 1 / 3,
            "K2": 1 / 3,
        },
    ),
    "genetics": (
        GENETICS,
        {**levels("I", -26.5, -21, -58 / 3, -18.9), **levels("O", -15.75, -49 / 3), "P+N": -49 / 3},
    ),
    "portfolio": (
        PORTFOLIO,
        {
            **levels("I", 0, 0.301467, 0.348383, 0.40045),
            **levels("O", 0.496675, 0.487511, 0.487511, 0.486716),
            "P+N": 0.483933,
        },
    ),
    "two": ([[3, -1], [-1, 1]], levels("O", 1 / 2, 1 / 3, 1 / 3)),
    "horn": (HORN, {"P+N": -0.105573, "Q1": 0, "K1": 0}),
}


@pytest.mark.parametrize("name", TABLE)
def test_standard_qp_table(name):
    Q, values = TABLE[name]
    for key, value in values.items():
        found = cone_value(cc.problems.stqp(Q), *cone_and_level(key))
        assert found == pytest.approx(value, rel=1e-6, abs=1e-6), key


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("Q1", -0.0087977),
        ("K1", -0.0087977),
        ("Q2", -0.0032765),
        ("K2", -0.0020014),
        ("Q3", -0.0017046),
        ("K3", -0.00068294),
    ],
)
def test_padded_horn_matrix_tells_q_from_k(key, value):
    assert cone_value(cc.problems.stqp(PADDED_HORN), *cone_and_level(key)) == pytest.approx(value, abs=1e-7)


@pytest.mark.corpus
def test_qplib_0018_table(data):
    model = cc.read(data / "stqp/transcribed/QPLIB_0018.csv", "stqp")
    inner = (-9.655400, -9.083000, -8.603100, -7.866985, -7.601299)
    outer = (-4.685032, -5.935520, -6.341851, -6.341851, -6.341851)
    for r, expected in enumerate(zip(inner, outer, strict=True)):
        bounds = model.bound("I", "O", r)
        assert (bounds.lower, bounds.upper) == pytest.approx(expected, abs=1e-6)
    bounds = model.bound()
    assert bounds.status == "optimal"
    assert (bounds.lower, bounds.upper) == pytest.approx((-6.386015, -6.386015), abs=6e-6)


@pytest.mark.parametrize("seed", range(4))
def test_stable_set_closed_forms(seed):
    graph = random_graph(np.random.default_rng(seed), 11, 0.3 + 0.15 * seed)
    alpha = stability_number(graph)
    for r in range(7):
        s, t = divmod(r + 2, alpha)
        value = (math.comb(s, 2) * alpha + s * t) / math.comb(r + 2, 2)
        bounds = cc.problems.stable_set(graph).bound("I", "O", r)
        assert bounds.lower == min(r + 2, alpha)
        assert bounds.upper == (pytest.approx(1 / value) if value else math.inf)


@pytest.mark.parametrize("program", PROGRAMS[:3], ids=lambda program: program["name"])
def test_bare_bound_closes_the_dense_programs(program):
    bounds = model_of(program).bound()
    assert bounds.gap <= 1e-5
    assert bounds.safe


@pytest.mark.parametrize(("program", "optimum"), list(zip(PROGRAMS[3:], (-336, -238, 63), strict=True)))
def test_adaptive_cone_reaches_the_optimum_of_the_horn_programs(program, optimum):
    upper = model_of(program).bound().upper
    assert optimum <= upper <= optimum + 1e-5 * abs(optimum)
