"""Tiny problems of the other kinds. Each has `outers`, the witnesses that a forger may try, feasible or not."""

from fractions import Fraction
from itertools import combinations, permutations, product

import numpy as np
from tiny_programs import Tiny, random_triangle, triangle_at

SIGNS = {"==": 0, ">=": 1, "<=": -1}


def dense(triangle, n):
    M = np.zeros((n, n), dtype=object)
    for i, j, a in triangle:
        M[i, j] = M[j, i] = a
    return M


def directions(n):
    return [np.array(x, dtype=object) for x in product(range(4), repeat=n) if any(x)]


def random_constraints(rng, n):
    """Return constraints, of which some confine X to a face and some bound it."""
    A, b = [], []
    for _ in range(rng.randint(1, 2)):
        a = [rng.randint(-1, 2) for _ in range(n)]
        square = [[i, j, a[i] * a[j]] for i in range(n) for j in range(i, n)]
        choices = [(square, rng.choice([0, 0, 1])), ([[0, n - 1, 1]], rng.choice([0, 2]))]
        choices += [([[i, i, 1] for i in range(n)], 2), (random_triangle(rng, n, 0.7), rng.randint(-1, 2))]
        matrix, side = rng.choice(choices)
        A.append(matrix)
        b.append(side)
    return {"A": A, "b": b, "senses": [rng.choice(["==", "==", ">=", "<="]) for _ in b]}


def meets(data, x, weight):
    """Return whether weight * xx' meets the constraints."""
    excesses = (weight * triangle_at(A, x) - b for A, b in zip(data["A"], data["b"], strict=True))
    return all(e == 0 or SIGNS[sense] * e > 0 for e, sense in zip(excesses, data["senses"], strict=True))


class TinyConic(Tiny):
    """A `cop` on the side of X. Its known points have rank one."""

    finite = False

    def __init__(self, rng, n=None):
        n = n or rng.choice([2, 3])
        self.C = dense(random_triangle(rng, n, 0.9), n)
        self.data = {"kind": "cop", "C": self.C.tolist(), **random_constraints(rng, n)}
        self.data |= {"sense": rng.choice(["min", "max"]), "constant": rng.randint(-1, 1)}
        self.units = np.array([rng.choice([1, 1, 2]) for _ in range(n)], dtype=object)
        self.data["units"] = self.units.tolist()
        self.outers, self.values = [], []
        for x in directions(n):
            sizes = [triangle_at(A, x) for A in self.data["A"]]
            tight = {b / size for b, size in zip(self.data["b"], sizes, strict=True) if size * b > 0}
            for weight in sorted({0, 50, *tight}):
                vector = [f"{entry}/{unit}" for entry, unit in zip(x, self.units, strict=True)]
                self.outers.append({"weights": [str(weight)], "vectors": [vector]})
                if meets(self.data, x, weight):
                    self.values.append(self.data["constant"] + self.sign * weight * (x @ self.C @ x))

    def witnessed(self, content):
        weight = Fraction(content["outer"]["weights"][0])
        x = self.units * [Fraction(entry) for entry in content["outer"]["vectors"][0]]
        return self.data["constant"] + self.sign * weight * (x @ self.C @ x) if meets(self.data, x, weight) else None


class TinyDual(TinyConic):
    """A `cop` on the side of y, of order 2, where copositivity has a closed form."""

    def __init__(self, rng):
        super().__init__(rng, 2)
        self.data["side"] = "dual"
        grid = product([-20, -3, -2, -1, Fraction(-1, 2), 0, Fraction(1, 2), 1, 2, 3, 20], repeat=len(self.data["b"]))
        self.values = [value for y in grid if (value := self._value(y)) is not None]

    def _value(self, y):
        S = self.C - sum(weight * dense(A, 2) for weight, A in zip(y, self.data["A"], strict=True))
        is_copositive = min(S[0, 0], S[1, 1]) >= 0 and (S[0, 1] >= 0 or S[0, 1] ** 2 <= S[0, 0] * S[1, 1])
        has_signs = all(SIGNS[sense] * weight >= 0 for sense, weight in zip(self.data["senses"], y, strict=True))
        return self.data["constant"] - self.sign * np.dot(y, self.data["b"]) if is_copositive and has_signs else None

    def witnessed(self, content):
        inner = content["inner"]
        y = np.array([Fraction(entry) for entry in inner["y"]])
        if mass := inner.get("mass"):
            step = Fraction(inner["shift"]) / (1 - Fraction(mass["shift"]))
            y = (y + step * np.array([Fraction(entry) for entry in mass["y"]])) / (1 + step * mass.get("slope", 0))
        return self._value(y)

    def is_true(self, content):
        # A grid cannot confirm that no y is feasible, and no certificate can show it.
        return "infeasible" not in content["claim"] and super().is_true(content)


class TinySimplex(Tiny):
    """A quadratic over the simplex, a polytope or the l1 ball, or over the simplex under constraints."""

    finite = False

    def __init__(self, rng):
        kind = rng.choice(["stqp", "all-quadratic", "polytope-qp", "l1-ball"])
        n = 2 if kind == "l1-ball" else 3
        self.Q = dense(random_triangle(rng, n, 0.8), n)
        c = [rng.choice([-2, -1, 1]) for _ in range(n)]
        self.data = {"kind": kind, "Q": self.Q.tolist(), "c": c, "sense": rng.choice(["min", "max"])}
        self.vertices = np.eye(n, dtype=int).astype(object)
        if kind == "all-quadratic":
            self.data |= random_constraints(rng, n)
        elif kind == "polytope-qp":
            self.data["vertices"] = [[rng.randint(-2, 2) for _ in range(n)] for _ in range(3)]
            self.vertices = np.array(self.data["vertices"], dtype=object)
        elif kind == "l1-ball":
            self.vertices = np.vstack([self.vertices, -self.vertices])
        self.outers = [list(x) for x in product(range(3), repeat=len(self.vertices)) if any(x)]
        self.values = [value for x in self.outers if (value := self.witnessed({"outer": x})) is not None]

    def witnessed(self, content):
        total = sum(content["outer"])
        x = content["outer"] @ self.vertices
        if "A" in self.data and not meets(self.data, x, Fraction(1, total**2)):
            return None
        return Fraction(x @ self.Q @ x, total**2) + Fraction(self.data["c"] @ x, total)


def tiny_graph(rng):
    n = rng.randint(2, 5)
    kind = rng.choice(["clique", "stable-set"])
    edges = [list(pair) for pair in combinations(range(n), 2) if rng.random() < 0.5]
    data = {"kind": kind, "n": n, "edges": edges}
    if rng.random() < 0.5:
        data["weights"] = [2] + [rng.choice([0, 2, 3, "1/2"]) for _ in range(n - 1)]
    weights = [Fraction(weight) for weight in data.get("weights", [1] * n)]
    sets = [list(chosen) for size in range(n + 1) for chosen in combinations(range(n), size)]
    allowed = [s for s in sets if all((list(pair) in edges) == (kind == "clique") for pair in combinations(s, 2))]
    tiny = Tiny(data, [sum(weights[i] for i in chosen) for chosen in allowed])
    tiny.outers = sets
    return tiny


def tiny_cut(rng):
    n = rng.randint(2, 4)
    edges = [[i, j, rng.choice([-1, 1, 2, "1/2"])] for i, j in combinations(range(n), 2) if rng.random() < 0.8]
    sides = [list(x) for x in product((0, 1), repeat=n)]
    values = [sum(Fraction(weight) for i, j, weight in edges if x[i] != x[j]) for x in sides]
    tiny = Tiny({"kind": "max-cut", "n": n, "edges": edges}, values)
    tiny.outers = sides
    return tiny


def tiny_assignment(rng):
    flow, distance = ([[rng.randint(-1, 3) for _ in range(2)] for _ in range(2)] for _ in range(2))
    cells = list(product(range(2), repeat=2))
    values = [sum(flow[i][j] * distance[p[i]][p[j]] for i, j in cells) for p in permutations(range(2))]
    tiny = Tiny({"kind": "qap", "flow": flow, "distance": distance}, values)
    tiny.outers = [list(cell) for cell in cells]
    return tiny
