"""Each kind of problem, rebuilt from its data: its standard form, and the value of a feasible point."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from flint import fmpq, fmpz

from copocone.exact.cliques import StableSetSearch
from copocone.exact.faces import product
from copocone.exact.rational import root_above, whole_multiples
from copocone.verifier.exact_form import ExactForm, proved_lower
from copocone.verifier.fields import Field, maximises, require
from copocone.verifier.matrices import add_triangle, filled, sum_of_squares
from copocone.verifier.work import check_bits, replay, total_length

SIGNS = {"==": 0, ">=": 1, "<=": -1}


class Problem:
    """A problem as a certificate states it. `noun` names it in the sentence that is proved."""

    noun: str
    form: ExactForm
    maximise = False

    def value_at(self, point: Field) -> fmpq:
        """The objective at a point that is checked to be feasible."""
        raise NotImplementedError

    def bound(self, proof: Field) -> fmpq:
        """Return the dual bound that a proof shows: below a minimum, or above a maximum."""
        lower = proved_lower(self.form, self.form.C, proof)
        return -lower if self.maximise else lower

    def check_infeasible(self, proof: Field) -> None:
        require(proved_lower(self.form, filled(self.form.n, 0), proof) > 0, "inner shows no contradiction")

    def statement(self, lower: str | None, upper: str | None) -> str:
        return f"The {'maximum' if self.maximise else 'minimum'} of {self.noun} is {between(lower, upper)}."


def between(lower: str | None, upper: str | None) -> str:
    if lower == upper:
        return f"exactly {lower}"
    phrases = []
    if lower is not None:
        phrases.append(f"at least {lower}")
    if upper is not None:
        phrases.append(f"at most {upper}")
    return " and ".join(phrases)


def _form_with_constraints(C: np.ndarray, data: Field) -> ExactForm:
    b = list(data["b"].vector())
    A = [matrix.triangle(len(C)) for matrix in data["A"].entries(len(b))]
    signs = [SIGNS[sense.choice(*SIGNS)] for sense in data["senses"].entries(len(b))]
    return ExactForm(C, list(A), b, signs)


def _check_constraints(form: ExactForm, X: np.ndarray, place: str) -> None:
    for k, (matrix, rhs, sign) in enumerate(zip(form.A, form.b, form.signs, strict=True)):
        excess = sum(((1 if i == j else 2) * value * X[i, j] for (i, j), value in matrix.items()), -rhs)
        require(excess == 0 or sign * excess > 0, f"{place} breaks constraint {k}")


def _evident_upper_bounds(form: ExactForm) -> list[fmpq | None]:
    """The u with X <= uu' that the constraints of one sign show. X is PSD, so X_ij^2 <= X_ii X_jj."""
    squares: dict[int, fmpq] = {}
    for matrix, side, sign in zip(form.A, form.b, form.signs, strict=True):
        for direction in (1, -1):
            if direction * sign <= 0 and all(direction * value >= 0 for value in matrix.values()):
                for (i, j), value in matrix.items():
                    if i == j and value:
                        squares[j] = min(squares.get(j, side / value), side / value)
    return [root_above(max(squares[j], fmpq(0))) if j in squares else None for j in range(form.n)]


class CopositiveProgram(Problem):
    """The program in X or, on the dual side, the program in y. `maximise` is the sense of the former.

    The same proofs serve both. A feasible X bounds the program in y by weak duality. A bound from multipliers is the
    value of a feasible y: that of the proof, moved along the proof of the mass until it needs no shift.
    """

    def __init__(self, data: Field) -> None:
        data.only("kind", "C", "A", "b", "senses", "units", "sense", "constant", "side")
        form = self.form = _form_with_constraints(data["C"].symmetric(), data)
        self.dual = data["side"].choice("primal", "dual", None) == "dual"
        self.maximise = (bool(data["sense"]) and maximises(data)) != self.dual
        self.constant = data["constant"].number() if data["constant"] else fmpq(0)
        if data["units"]:
            # X -> DXD maps the completely positive cone onto itself, so the optimum stays the same.
            d = data["units"].vector(form.n)
            require((d > 0).all(), "problem.units must be positive")
            check_bits(2 * form.n * total_length(d), "problem.units")
            A = [{(i, j): value * d[i] * d[j] for (i, j), value in matrix.items()} for matrix in form.A]
            self.form = ExactForm(form.C * np.outer(d, d), list(A), form.b, form.signs)
        if not self.dual:
            self.form = replace(self.form, upper_bounds=_evident_upper_bounds(self.form))
        self.noun = f"this {'copositive' if self.dual else 'completely positive'} program of order {self.form.n}"

    def value_at(self, point: Field) -> fmpq:
        X = sum_of_squares(point, self.form.n, nonnegative=True)
        _check_constraints(self.form, X, point.place)
        return self.constant + (self.form.C * X).sum() * (-1 if self.maximise else 1)

    def bound(self, proof: Field) -> fmpq:
        require(not (self.dual and proof["face"]), f"{proof.place}.face gives no feasible y")
        return self.constant + super().bound(proof)

    def check_infeasible(self, proof: Field) -> None:
        require(not self.dual, "that no X is feasible does not show that no y is")
        super().check_infeasible(proof)

    def statement(self, lower: str | None, upper: str | None) -> str:
        return (
            f"The {'maximum' if self.maximise != self.dual else 'minimum'} of {self.noun} is {between(lower, upper)}."
        )


def over_simplex(C: np.ndarray) -> ExactForm:
    ones = {(i, j): fmpq(1) for i in range(len(C)) for j in range(i, len(C))}
    return ExactForm(C, [ones], [fmpq(1)], [0], mass=fmpq(1))


class Simplex(Problem):
    """A quadratic over the standard simplex. A point is a nonnegative vector, which is scaled to sum to 1."""

    def __init__(self, data: Field) -> None:
        Q = data.only("kind", "Q", "c", "sense")["Q"].symmetric()
        self._set_objective(Q, data["c"].vector(len(Q)), maximises(data))
        self.noun = f"this quadratic over the simplex of order {len(Q)}"

    def _set_objective(self, Q: np.ndarray, c: np.ndarray, maximise: bool) -> None:
        self.maximise = maximise
        # On the simplex, c'x = x'(ce' + ec')x / 2, where e is all ones.
        homogeneous = Q + (c[:, None] + c) / 2
        self.form = over_simplex(homogeneous * (-1 if maximise else 1))

    def value_at(self, point: Field) -> fmpq:
        x = point.vector(self.form.n, nonnegative=True)
        require(x.any(), f"{point.place} is zero")
        return x @ self.form.C @ x / x.sum() ** 2 * (-1 if self.maximise else 1)


class Hull(Simplex):
    """A quadratic over a polytope or the l1 ball. A point is given by the weights of the vertices."""

    def __init__(self, data: Field) -> None:
        ball = data["kind"].value == "l1-ball"
        members = ["kind", "Q", "c", "sense"]
        if not ball:
            members.append("vertices")
        Q = data.only(*members)["Q"].symmetric()
        c = data["c"].vector(len(Q))
        maximise = maximises(data)
        if not ball:
            V = data["vertices"].rows(len(Q), data["vertices"].order())
            self._set_objective(product(V, Q, V.T), V @ c, maximise)
        elif not c.any() and ((Q >= 0) if maximise else (Q <= 0)).all():
            self._set_objective(Q, c, maximise)  # |x| is at least as good as x, and so is a longer x.
        else:
            self._set_objective(np.block([[Q, -Q], [-Q, Q]]), np.append(c, -c), maximise)
        self.noun = f"this quadratic over {'the l1 ball' if ball else 'a polytope'} in {len(Q)} dimensions"


class AllQuadratic(Simplex):
    def __init__(self, data: Field) -> None:
        Q = data.only("kind", "Q", "c", "sense", "A", "b", "senses")["Q"].symmetric()
        self._set_objective(Q, data["c"].vector(len(Q)), maximises(data))
        form = self.form
        given = _form_with_constraints(form.C, data)
        self.form = ExactForm(form.C, form.A + given.A, form.b + given.b, form.signs + given.signs, form.mass)
        self.noun = f"this quadratic over the simplex of order {len(Q)} under quadratic constraints"

    def value_at(self, point: Field) -> fmpq:
        value = super().value_at(point)
        x = point.vector()
        _check_constraints(self.form, np.outer(x, x) / x.sum() ** 2, point.place)
        return value


class StableSets(Problem):
    """The heaviest stable set of a graph, or its heaviest clique, which is a stable set of the complement."""

    maximise = True

    def __init__(self, data: Field) -> None:
        data.only("kind", "n", "edges", "weights")
        self.clique = data["kind"].value == "clique"
        self.n = data["n"].order()
        self.conflicts = np.zeros((self.n, self.n), dtype=bool)
        for edge in data["edges"].entries():
            i, j = (vertex.index(self.n) for vertex in edge.entries(2))
            self.conflicts[i, j] = self.conflicts[j, i] = True
        self.conflicts = (self.conflicts != self.clique) & ~np.eye(self.n, dtype=bool)
        self.weighted = bool(data["weights"])
        self.noun = f"this graph on {self.n} vertices"
        self.weights = data["weights"].vector(self.n, nonnegative=True) if self.weighted else np.full(self.n, fmpq(1))
        require(self.weights.any(), "problem.weights are all 0")
        self.unit, self.multiples = whole_multiples(list(self.weights))

    @cached_property
    def form(self) -> ExactForm:  # type: ignore[override]
        """The weighted Motzkin-Straus program, whose minimum is 1 over the greatest weight of a stable set.

        A vertex of weight 0 adds nothing to a set, and is left out.
        """
        used = np.flatnonzero(self.weights)
        halves = 1 / (2 * self.weights[used])
        pattern = np.triu(self.conflicts[np.ix_(used, used)]) | np.eye(len(used), dtype=bool)
        entries = {(i, j): halves[i] + halves[j] for i, j in np.argwhere(pattern).tolist()}
        return over_simplex(add_triangle(filled(len(used), 0), entries))

    def value_at(self, point: Field) -> fmpq:
        chosen = sorted({vertex.index(self.n) for vertex in point.entries()})
        require(not self.conflicts[np.ix_(chosen, chosen)].any(), f"{point.place} is not a {self._set_name}")
        return sum(self.weights[chosen], fmpq(0))

    def attainable(self, bound: fmpq) -> fmpq:
        """Return the bound rounded down to a multiple of the weights' divisor, as each set's weight is one."""
        return self.unit * (bound / self.unit).floor()

    def bound(self, proof: Field) -> fmpq:
        if proof["branching"]:
            most = self.attainable(proof.only("branching")["branching"].nonnegative())
            search = StableSetSearch(self.conflicts.tolist(), int((most / self.unit).p), self.multiples)
            replay(search, proof.place)
            require(
                not search.best, f"{proof.place}: the search finds a {self._set_name} of {len(search.best)} vertices"
            )
            return most
        # On a stable set of weight k, the point in proportion to the weights has the value 1 / k.
        lower = proved_lower(self.form, self.form.C, proof)
        require(lower > 0, f"{proof.place} shows no positive bound")
        return self.attainable(1 / lower)

    @property
    def _set_name(self) -> str:
        return "clique" if self.clique else "stable set"

    def statement(self, lower: str | None, upper: str | None) -> str:
        if self.weighted:
            return f"The greatest weight of a {self._set_name} in {self.noun} is {between(lower, upper)}."
        text = f"The {'clique' if self.clique else 'stability'} number of {self.noun} is {between(lower, upper)}"
        if upper is not None and upper.isdigit():
            return f"{text}: it has no {self._set_name} of {fmpz(upper) + 1} vertices."
        return f"{text}."
