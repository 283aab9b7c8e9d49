import io
import itertools
import math

import numpy as np
import pytest
from small_models import LOWER, SEEDS, UPPER, dot, form, small

import copocone as cc

pyo = pytest.importorskip("pyomo.environ")
pytest.importorskip("copocone.interfaces.pyomo")
Condition = pyo.TerminationCondition


def solve(model, **keywords):
    return pyo.SolverFactory("copocone").solve(model, **keywords)


def stated(p):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(
        range(4), domain=lambda _, j: pyo.Integers if j else pyo.Binary, bounds=lambda _, j: (LOWER[j], UPPER[j])
    )
    m.constant = pyo.Param(initialize=0, mutable=True)
    m.quadratic = pyo.Expression(expr=form(p.Q, m.x))
    m.cost = pyo.Objective(expr=m.quadratic + dot(p.c, m.x) + m.constant, sense=-1 if p.maximise else 1)
    m.ranged = pyo.Constraint(expr=(p.low + 2, dot(p.a, m.x) + 2, p.high + 2))
    m.part = pyo.Block()
    m.part.equation = pyo.Constraint(expr=dot(p.e, m.x) == p.f)
    m.part.curved = pyo.Constraint(expr=p.d >= form(p.P, m.x))
    m.constant = p.constant
    return m


def values(m):
    x = [m.x[j].value for j in m.x]
    return None if x[0] is None else x


@pytest.mark.parametrize("seed", SEEDS)
def test_a_model_has_the_optimum_of_enumeration(seed):
    p = small(seed)
    m = stated(p)
    bounds = cc.from_model(m).refine()
    p.check(bounds, bounds.x)
    assert values(m) is None

    results = solve(m, timelimit=60, options={"mipgap": 1e-6})
    p.check(results.bounds, values(m))
    assert pyo.check_optimal_termination(results) == math.isfinite(p.optimum)
    assert math.isfinite(p.optimum) or results.solver.termination_condition == Condition.infeasible
    assert (results.problem.lower_bound, results.problem.upper_bound) == (results.bounds.lower, results.bounds.upper)


def box(n=2):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n), bounds=(-1, 2))
    return m


def test_fixed_variables_are_constants_and_inactive_parts_are_left_out():
    m = box()
    m.y = pyo.Var()
    m.y.fix(3)
    m.unused = pyo.Var(initialize=9)
    m.cost = pyo.Objective(expr=m.x[0] * m.x[1] * m.y + pyo.sqrt(m.y + 1) * m.x[0] + m.y**3 + m.x[1] / m.y)
    m.other = pyo.Objective(expr=pyo.sin(m.x[0]))
    m.row = pyo.Constraint(expr=m.x[0] >= 5)
    m.block = pyo.Block()
    m.block.row = pyo.Constraint(expr=pyo.exp(m.x[1]) <= 0)
    with pytest.raises(cc.InputError, match="2 active objectives, cost, other"):
        cc.from_model(m)
    for part in (m.other, m.row, m.block):
        part.deactivate()
    results = solve(m)
    assert results.bounds.solution["x"] == {"x[0]": -1, "x[1]": 2, "y": 3}
    assert results.bounds.upper == pytest.approx(pyo.value(m.cost)) == pytest.approx(19 + 2 / 3)
    assert m.y.fixed and m.unused.value == 9 and m.unused.stale and not m.x[0].stale


@pytest.mark.parametrize("level", [1, 2])
def test_an_sos_constraint_is_ordered_by_its_weights(level):
    m = box(4)
    gains = [5, 1, 4, 2]
    weights = {0: 1, 1: 2, 2: 4, 3: 3}
    m.cost = pyo.Objective(expr=dot(gains, m.x), sense=pyo.maximize)
    m.set = pyo.SOSConstraint(var=m.x, sos=level, weights=weights)
    assert solve(m).bounds.lower == pytest.approx({1: 10, 2: 12}[level])


def test_a_piecewise_function_and_a_transformed_disjunction():
    gdp = pytest.importorskip("pyomo.gdp")
    m = box()
    m.curve = pyo.Piecewise(m.x[1], m.x[0], pw_pts=[-1, 0, 1, 2], f_rule=[2, -1, 1, 0], pw_constr_type="EQ")
    m.either = gdp.Disjunction(expr=[[m.x[0] <= -0.5], [m.x[0] >= 1]])
    m.cost = pyo.Objective(expr=m.x[1])
    with pytest.raises(cc.InputError, match=r"either.* is an active Disjunct"):
        cc.from_model(m)
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    pyo.assert_optimal_termination(solve(m))
    assert values(m) == pytest.approx([2, 0])


def test_results_load_later_and_can_be_written():
    m = box()
    m.cost = pyo.Objective(expr=m.x[0] * m.x[1] + m.x[0])
    with pyo.SolverFactory("copocone", options={"rel_gap": 1e-6}) as solver:
        assert solver.available() and solver.has_capability("sos2")
        results = solver.solve(m, load_solutions=False, keepfiles=False, options_string="timelimit=60")
    assert values(m) is None
    for kind in ("yaml", "json"):
        results.write(ostream=(text := io.StringIO()), format=kind)
        assert "optimal" in text.getvalue()
    m.solutions.load_from(results)
    assert values(m) == [-1, 2]


def test_a_block_is_solved_alone():
    m = box()
    m.row = pyo.Constraint(expr=m.x[0] <= 0)
    m.block = pyo.Block()
    m.block.cost = pyo.Objective(expr=-(m.x[0] ** 2))
    solve(m.block)
    assert m.x[0].value == 2


def test_an_unbounded_model_and_one_with_no_free_variable():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), domain=pyo.NonNegativeReals)
    m.cost = pyo.Objective(expr=-m.x[0] * m.x[1])
    assert solve(m).solver.termination_condition == Condition.unbounded and values(m) is None
    m.x.fix(2)
    assert solve(m).bounds.upper == -4
    m.row = pyo.Constraint(expr=m.x[0] <= 1)
    assert solve(m).solver.termination_condition == Condition.infeasible


def test_a_quotient_that_pyomo_has_rounded_loses_no_point():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(domain=pyo.Integers, bounds=(0, 9))
    m.cost = pyo.Objective(expr=m.x)
    m.row = pyo.Constraint(expr=m.x / 3 >= 1)
    m.square = pyo.Constraint(expr=(m.x / 3) ** 2 == 1)
    assert pyo.check_optimal_termination(solve(m)) and m.x.value == 3


def hard():
    Q = np.random.default_rng(0).integers(-9, 10, (40, 40))
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(40), domain=pyo.Binary)
    m.cost = pyo.Objective(expr=sum(int(Q[i, j]) * m.x[i] * m.x[j] for i, j in itertools.combinations(m.x, 2)))
    return m


def test_a_warm_start_is_the_first_point_and_an_infeasible_one_names_its_row():
    m = hard()
    m.x.set_values({j: j % 2 for j in m.x})
    value = pyo.value(m.cost)
    assert solve(m, warmstart=True, timelimit=0).bounds.upper == value
    m.budget = pyo.Constraint(expr=sum(m.x.values()) <= 5)
    with pytest.warns(UserWarning, match="the row 'budget' is 20"):
        solve(m, warmstart=True, timelimit=0)


def test_a_node_limit_has_its_condition_and_loads_the_best_point():
    m = hard()
    results = solve(m, options={"NodeLimit": 0})
    assert results.solver.termination_condition == Condition.maxEvaluations
    assert pyo.value(m.cost) == results.bounds.upper


def test_a_time_limit_and_an_interrupt_have_their_conditions():
    def interrupt(step):
        raise KeyboardInterrupt

    assert solve(hard(), timelimit=0).solver.termination_condition == Condition.maxTimeLimit
    assert solve(hard(), progress=interrupt).solver.termination_condition == Condition.userInterrupt


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda m: pyo.exp(m.x[0]), r"the term exp\(x\[0\]\) is not quadratic"),
        (lambda m: m.x[0] * m.x[1] * m.x[0], "is not quadratic"),
        (lambda m: 1 / m.x[0], "is not quadratic"),
        (lambda m: 2 ** m.x[0], "is not quadratic"),
        (lambda m: m.x[0] ** 0.5, "is not quadratic"),
        (lambda m: m.empty * m.x[0], "empty has no numerical value"),
        (lambda m: m.x[0] / m.zero, "divides by zero"),
        (lambda m: math.nan * m.x[0], "holds nan"),
    ],
)
def test_what_is_not_quadratic_is_refused_by_name(term, message):
    m = box()
    m.empty = pyo.Param(mutable=True)
    m.zero = pyo.Param(mutable=True, initialize=0)
    m.row = pyo.Constraint(["a"], rule=lambda m, _: term(m) + m.x[1] <= 1)
    with pytest.raises(cc.InputError, match=rf"the constraint row\[a\]: .*{message}"):
        cc.from_model(m)


def test_an_abstract_model_and_a_discrete_domain_are_refused():
    with pytest.raises(cc.InputError, match="create_instance"):
        cc.from_model(pyo.AbstractModel())
    m = pyo.ConcreteModel()
    m.x = pyo.Var(domain=pyo.RangeSet(0, 6, 2))
    m.cost = pyo.Objective(expr=m.x)
    with pytest.raises(cc.InputError, match="the variable x: its domain"):
        cc.from_model(m)
