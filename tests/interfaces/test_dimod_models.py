import unittest
from dataclasses import replace

import numpy as np
import pytest
from small_models import LOWER, SEEDS, UPPER, dot, form, small

import copocone as cc

dimod = pytest.importorskip("dimod")
Sampler = pytest.importorskip("copocone.interfaces.dimod").Sampler


@dimod.testing.load_sampler_bqm_tests(Sampler)
class TestWithDimodsOwnModels(unittest.TestCase):
    def test_the_sampler_has_dimods_interface(self):
        dimod.testing.assert_sampler_api(Sampler())


@pytest.mark.parametrize("kind", ["SPIN", "BINARY"])
@pytest.mark.parametrize("seed", range(4))
def test_a_binary_model_has_the_energy_of_the_exact_solver(seed, kind):
    bqm = dimod.generators.gnp_random_bqm([3, "a", ("b", 1), "3", 0, frozenset("c")], 0.8, kind, random_state=seed)
    bqm.scale(-1)
    least = dimod.ExactSolver().sample(bqm).first.energy
    bounds = cc.from_model(bqm).refine(gap=1e-7)
    assert bounds.lower - 1e-12 <= least <= bounds.upper + 1e-12
    assert bqm.energy(bounds.solution["x"]) == pytest.approx(least)

    samples = Sampler().sample(bqm, gap=1e-7, time_limit=60)
    dimod.testing.assert_sampleset_energies(samples, bqm)
    assert samples.first.energy == pytest.approx(least) and samples.info["status"] == "optimal"

    Q, offset = bqm.to_qubo()
    assert cc.problems.qubo(Q, constant=offset).refine(gap=1e-7).upper == pytest.approx(least)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_constrained_model_has_the_optimum_of_enumeration(seed):
    p = replace(small(seed), maximise=False)
    x = [dimod.Binary(0), *(dimod.Integer(j, lower_bound=LOWER[j], upper_bound=UPPER[j]) for j in (1, 2, 3))]
    cqm = dimod.ConstrainedQuadraticModel()
    cqm.set_objective(form(p.Q, x) + dot(p.c, x) + p.constant)
    for row in (dot(p.a, x) + 1 >= p.low + 1, dot(p.a, x) <= p.high, dot(p.e, x) == p.f, form(p.P, x) <= p.d):
        cqm.add_constraint(row)
    bounds = cc.from_model(cqm).refine()
    p.check(bounds, [bounds.solution["x"][j] for j in range(4)] if bounds.solution else None)

    samples = Sampler().sample_cqm(cqm)
    p.check(samples.info["bounds"], [samples.first.sample[j] for j in range(4)] if len(samples) else None)
    dimod.testing.assert_sampleset_energies_cqm(samples, cqm)
    assert samples.record.is_feasible.all()


@pytest.mark.parametrize("seed", range(6))
def test_soft_and_discrete_constraints_and_spins_have_the_energy_of_the_exact_solver(seed):
    rng = np.random.default_rng(seed)
    x = [*dimod.Spins("st"), *dimod.Binaries("ab")]
    cqm = dimod.ConstrainedQuadraticModel()
    cqm.set_objective(form(rng.integers(-3, 4, (4, 4)), x) + x[0] * dimod.Binary("u") - x[1] * dimod.Binary("v"))
    cqm.add_discrete("uv")
    penalty = ["linear", "quadratic"][seed % 2]
    cqm.add_constraint(dot(rng.integers(1, 4, 4), x) == 1, weight=1.5, penalty=penalty)
    cqm.add_constraint(dot(rng.integers(1, 4, 4), x) >= 4, weight=0.5, penalty=penalty)
    cqm.add_constraint(x[0] + x[2] <= 0, weight=2, penalty=penalty)
    least = dimod.ExactCQMSolver().sample_cqm(cqm).filter(lambda row: row.is_feasible).first.energy
    samples = Sampler().sample_cqm(cqm, gap=1e-6)
    bounds = samples.info["bounds"]
    assert bounds.status == "optimal" and bounds.lower <= least <= bounds.upper
    assert samples.first.energy == pytest.approx(least)


def test_a_quadratic_model_has_reals_and_integers_with_no_upper_bound():
    i = dimod.Integer("i")
    r = dimod.Real("r", lower_bound=-0.5)
    assert cc.from_model(i * i - 4.5 * i + r).refine().solution == {"x": {"i": 2, "r": -0.5}}
    for objective in (-i, -r):
        cqm = dimod.ConstrainedQuadraticModel.from_quadratic_model(objective)
        samples = Sampler().sample_cqm(cqm)
        assert samples.info["status"] == "unbounded" and not len(samples)


@pytest.mark.filterwarnings("error")
def test_the_best_initial_state_is_the_first_point_with_spins_and_soft_constraints():
    bqm = dimod.generators.ran_r(1, 30, seed=0)
    states = dimod.RandomSampler().sample(bqm, num_reads=5, seed=0)
    assert Sampler().sample(bqm, initial_states=states, time_limit=0).first.energy == states.first.energy
    cqm = dimod.ConstrainedQuadraticModel.from_bqm(bqm)
    cqm.add_constraint(sum(dimod.Spins(range(30))) >= 31, weight=2)
    expected = dimod.SampleSet.from_samples_cqm(dict(states.first.sample), cqm).first.energy
    assert Sampler().sample_cqm(cqm, initial_states=states, time_limit=0).info["bounds"].upper == pytest.approx(
        expected
    )
    with pytest.raises(cc.InputError, match="initial_states"):
        Sampler().sample(bqm, initial_states={0: 1})


def test_a_converted_model_is_written_as_an_lp_file_with_the_same_optimum(tmp_path):
    model = cc.from_model(dimod.BQM({"a": 1, "b": -2}, {("a", "b"): 3}, 10, "SPIN"))
    model.write(tmp_path / "spins.lp")
    bounds = cc.read(tmp_path / "spins.lp").refine()
    assert bounds.upper == 4 and bounds.solution == {"x": {"a_is_up": 0, "b_is_up": 1}}


def test_a_time_limit_is_reported_and_an_unknown_parameter_is_ignored_with_a_warning():
    bqm = dimod.generators.ran_r(1, 40, seed=0)
    with pytest.warns(dimod.exceptions.SamplerUnknownArgWarning, match="num_reads"):
        samples = Sampler().sample(bqm, time_limit=0, num_reads=10)
    assert samples.info["status"] == "time_limit"
    dimod.testing.assert_sampleset_energies(samples, bqm)
