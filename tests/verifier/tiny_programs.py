"""Tiny quadratic programs, and what is true of them by enumeration. Nothing here uses copocone."""

from fractions import Fraction
from functools import cached_property
from itertools import product


class Tiny:
    """A problem with the objective's values at some feasible points, which are all the values if it is `finite`."""

    finite = True

    def __init__(self, data, values):
        self.data = data
        self.values = values

    @property
    def sign(self):
        """The sign is 1 for a minimum and -1 for a maximum."""
        maximises = self.data.get("sense") == "max" or self.data["kind"] in ("clique", "stable-set", "max-cut")
        return -1 if maximises else 1

    @cached_property
    def best(self):
        """The best value that is known, or None if no feasible point is."""
        return min(self.values, key=lambda value: self.sign * value, default=None)

    def witnessed(self, content):
        """Return a value that the certificate's own witness attains or beats, or None if that is not feasible."""
        raise NotImplementedError

    def is_true(self, content):
        """Return whether the claim of a certificate stands up to the enumeration."""
        claim = content["claim"]
        if "infeasible" in claim:
            return self.best is None
        far, near = ("lower", "upper")[:: self.sign]
        if far in claim and self.best is not None and self.sign * (Fraction(claim[far]) - self.best) > 0:
            return False
        if near not in claim:
            return True
        value = self.best if self.finite else self.witnessed(content)
        return value is not None and self.sign * (Fraction(claim[near]) - value) >= 0


def triangle_at(triangle, x):
    return sum((1 if i == j else 2) * Fraction(a) * x[i] * x[j] for i, j, a in triangle if x[i] and x[j])


def row_at(row, x):
    return triangle_at(row.get("P", ()), x) + sum(a * x[j] for j, a in linear_terms(row))


def linear_terms(row):
    return row["terms"] if "terms" in row else row["q"]


def within(value, bounds):
    return (bounds[0] is None or bounds[0] <= value) and (bounds[1] is None or value <= bounds[1])


def random_triangle(rng, n, share=0.5):
    places = [(i, j) for i in range(n) for j in range(i, n) if rng.random() < share]
    return [[i, j, rng.choice([-2, -1, 1, 1, 2, 3])] for i, j in places]


def random_terms(rng, n):
    return [[j, rng.choice([-3, -2, -1, 1, 1, 2, 5])] for j in range(n) if rng.random() < 0.75]


def random_sides(rng):
    side = rng.randint(-2, 4)
    return rng.choice([[None, side], [None, side], [side - 2, None], [side, side], [side - 3, side]])


def random_range(rng):
    lower = rng.choice([-2, -1, 0, 0, 0, 1])
    upper = lower + rng.choice([0, 1, 1, 1, 2, 3])
    if rng.random() < 0.7:
        return [lower, upper]
    return rng.choice([[lower, None], [None, upper], [None, None]])


class TinyProgram(Tiny):
    """A `qp` in up to three variables, and perhaps a last one for an epigraph."""

    finite = False

    def __init__(self, rng):
        n = rng.choice([1, 2, 2, 2, 3])
        integer = [j for j in range(n) if rng.random() < 0.5]
        self.data = {
            "kind": "qp",
            "Q": random_triangle(rng, n, rng.choice([0, 0.5, 0.8])),
            "c": [rng.randint(-3, 3) for _ in range(n)],
            "constant": rng.choice([0, 0, 1, "-1/3"]),
            "sense": rng.choice(["min", "max"]),
            "rows": [{"terms": random_terms(rng, n), "range": random_sides(rng)} for _ in range(rng.randint(0, 2))],
            "ranges": [random_range(rng) for _ in range(n)],
            "integer": integer,
            "pairs": [[rng.randrange(n), n - 1]] if rng.random() < 0.3 else [],
            "curved": [],
        }
        if rng.random() < 0.4:
            row = {"P": random_triangle(rng, n, 0.7), "q": random_terms(rng, n), "range": random_sides(rng)}
            self.data["curved"].append(row)
        if integer and rng.random() < 0.2:
            self._add_big_m(rng, integer[0], n)
        self.rows = self.data["rows"] + self.data["curved"]
        if self.rows and rng.random() < 0.4:
            self._add_epigraph(rng, n)
        grid = product(*(self._grid(j) for j in range(n)))
        self.candidates = [x for start in grid for x in self._completions(start, range(n, len(self.data["c"])))]
        self.points = [x for x in self.candidates if self.is_feasible(x)]
        self.values = [self.objective(x) for x in self.points]

    def _add_big_m(self, rng, switch, n):
        lower = rng.choice([-1, 0, 0, 1])
        self.data["ranges"][switch] = [lower, lower + 1]
        size = rng.choice([-6, 6])
        side = size * lower + size // 2
        terms = [[j, size if j == switch else rng.choice([-1, 1])] for j in range(n)]
        self.data["rows"].append({"terms": terms, "range": rng.choice([[None, side], [side, None]])})

    def _add_epigraph(self, rng, t):
        for row in rng.sample(self.rows, rng.choice([1, 1, 1, len(self.rows)])):
            linear_terms(row).append([t, rng.choice([-3, -1, 1, 2])])
        self.data["c"].append(rng.choice([-1, 1, 2]))
        self.data["ranges"].append(rng.choice([[None, None], [None, None], [-1, None], [None, 2], [-2, 2]]))
        if rng.random() < 0.1:
            self.data["integer"].append(t)

    def _grid(self, j):
        lower, upper = self.data["ranges"][j]
        if j in self.data["integer"] or None in (lower, upper):
            return [value for value in (-30, *range(-2, 5), 30) if within(value, (lower, upper))]
        return [Fraction(k, 2) if k % 2 else k // 2 for k in range(2 * lower, 2 * upper + 1)]

    def _completions(self, start, variables):
        """Return the points in which each of these variables is at a bound or makes a row tight."""
        points = [[*start, *[0] * (len(self.data["c"]) - len(start))]]
        for t in variables:
            points = [[*x[:t], value, *x[t + 1 :]] for x in points for value in self._breakpoints(x, t)]
        return points

    def _breakpoints(self, x, t):
        stops = {0, *(bound for bound in self.data["ranges"][t] if bound is not None)}
        for row in self.rows:
            if a := dict(linear_terms(row)).get(t):
                stops |= {x[t] + Fraction(side - row_at(row, x), a) for side in row["range"] if side is not None}
        return sorted(stops)

    def objective(self, x):
        linear = sum(a * value for a, value in zip(self.data["c"], x, strict=True))
        return triangle_at(self.data["Q"], x) + linear + Fraction(self.data["constant"])

    def is_feasible(self, x, skipped=None):
        return (
            all(map(within, x, self.data["ranges"]))
            and all(x[j] % 1 == 0 for j in self.data["integer"])
            and not any(x[i] * x[j] for i, j in self.data["pairs"])
            and all(within(row_at(row, x), row["range"]) for row in self.rows if row is not skipped)
        )

    def witnessed(self, content):
        if isinstance(content["outer"], dict):
            return self._enclosed(content["outer"])
        substituted = [t for t, _ in content["problem"].get("substitutions", ())]
        start = list(map(Fraction, content["outer"]))
        orders = (substituted, substituted[::-1])
        points = [x for order in orders for x in self._completions(start, order) if self.is_feasible(x)]
        return min(map(self.objective, points), key=lambda value: self.sign * value, default=None)

    def _enclosed(self, enclosure):
        """Return the worse value at the endpoints of an interval, if its row passes its level between them."""
        [(j, radius)] = enclosure["radii"]
        [(k, level)] = enclosure["levels"]
        x = list(map(Fraction, enclosure["point"]))
        endpoints = [[*x[:j], x[j] + sign * Fraction(radius), *x[j + 1 :]] for sign in (-1, 1)]
        row = self.rows[k]
        before, after = (row_at(row, point) - level for point in endpoints)
        crosses = before * after <= 0
        if crosses and before != after and before + after == 2 * (row_at(row, x) - level):
            # A row that is linear on the interval has a known root, and the other rows need hold only there.
            root = x[j] - Fraction(radius) * (before + after) / (after - before)
            endpoints = [[*x[:j], root, *x[j + 1 :]]]
        is_unlocked = j not in self.data["integer"] and within(level, row["range"])
        if not (crosses and is_unlocked and all(self.is_feasible(point, row) for point in endpoints)):
            return None
        return max(map(self.objective, endpoints), key=lambda value: self.sign * value)
