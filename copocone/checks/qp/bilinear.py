"""Exact points under bilinear rows, whose tight gradients are often dependent, as in pooling.

Once a vertex cover of the products is fixed at fractions, every row is linear in the other variables, and the simplex
method in fractions solves for those. `quadratic_points` checks each point that comes from here.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from flint import fmpq

from copocone.exact.box import Constraints, Range, Vector
from copocone.exact.elimination import basic_solution
from copocone.exact.intervals import Quadratic, QuadraticRow, finite, is_fixed
from copocone.exact.pivoting import ZERO, Budget, BudgetExhausted, Tableau, clipped
from copocone.exact.rational import binary, intended, nearest, simplest

# As shares of a variable's scale: it moves at most by LARGEST_MOVE, and is rounded to a simple fraction within SIMPLE.
LARGEST_MOVE = 1e-6
SIMPLE = 1e-10
LARGEST_DENOMINATOR = 10**4
# The budget of exact operations for one linear system.
PIVOTING_WORK = 5e4
# More rows than this are solved by elimination, in at most so many rounds, with so many operations for each row.
MOST_PIVOTED_ROWS = 1000
ELIMINATION_ROUNDS = 6
ELIMINATION_WORK = 200


def bilinear_points(
    constraints: Constraints,
    exact_quadratic_rows: Sequence[QuadraticRow],
    x: np.ndarray,
    free: np.ndarray,
    scales: np.ndarray,
) -> Iterator[list[fmpq]]:
    """Yield points in fractions next to x that meet the rows.

    Integer variables keep their values, and so do the zeros in pairs and products. Only a `free` variable is rounded
    to a simple fraction first.
    """
    start = [
        clipped(_simple(value, SIMPLE * scale * movable), bounds)
        for value, scale, movable, bounds in zip(x.tolist(), scales, free, constraints.ranges, strict=True)
    ]
    fixed = {*constraints.integer, *(j for pair in constraints.pairs for j in pair if not x[j])}
    neighbours = _product_graph(exact_quadratic_rows)
    fixed.update(j for j in neighbours if not x[j] or is_fixed(constraints.ranges[j]))
    for function, bounds in exact_quadratic_rows:
        if (moved := _on_ellipsoid(function, bounds, start, fixed)) is not None:
            start = moved
            fixed.update(function.variables)
    if any(clipped(value, bounds) != value for value, bounds in zip(start, constraints.ranges, strict=True)):
        return
    radii = [ZERO if j in fixed else binary(LARGEST_MOVE * scale) for j, scale in enumerate(scales)]
    box: list[Range] = [
        (clipped(value - radius, bounds), clipped(value + radius, bounds))
        for value, radius, bounds in zip(start, radii, constraints.ranges, strict=True)
    ]
    rows = [
        *zip((Quadratic({}, row) for row in constraints.rows), constraints.row_ranges, strict=True),
        *exact_quadratic_rows,
    ]
    for cover in _covers({i: others - fixed for i, others in neighbours.items() if i not in fixed}):
        # The cover first meets the linear rows among its own variables, such as shares that add up to 1.
        staying = cover | fixed
        own = [(row, bounds) for row, bounds in rows if not row.Q and row.variables <= staying]
        with suppress(BudgetExhausted):
            point = _solved(own, start, box, fixed)
            if point is not None:
                point = _solved(rows, point, box, staying)
            if point is not None:
                yield point


def _product_graph(quadratic_rows: Sequence[QuadraticRow]) -> dict[int, set[int]]:
    """Return, for each variable of a product, the variables by which it is multiplied."""
    neighbours: dict[int, set[int]] = {}
    for function, _ in quadratic_rows:
        for i, row in function.Q.items():
            neighbours.setdefault(i, set()).update(row)
    return neighbours


def _simple(value: float, radius: float) -> fmpq:
    """Return a simple fraction within the radius of the value, or else the value itself as a fraction."""
    fraction = simplest(value, LARGEST_DENOMINATOR)
    return fraction if radius and abs(nearest(fraction) - value) <= radius else intended(value)


def _on_ellipsoid(function: Quadratic, bounds: Range, point: list[fmpq], fixed: set[int]) -> list[fmpq] | None:
    """Return the point moved onto an equation in squares alone, such as cos^2 + sin^2 = 1, or None.

    The line through a rational point on an axis meets the ellipsoid again in a rational point.
    """
    level = bounds[0]
    squares_only = not function.c and all(row.keys() == {j} for j, row in function.Q.items())
    if level is None or not is_fixed(bounds) or not squares_only:
        return None
    if function.at(point) == level:
        return point
    for j in sorted(function.variables - fixed):
        square = level / function.square(j)
        if square <= 0 or not (square.p.is_square() and square.q.is_square()):
            continue
        pole = fmpq(square.p.isqrt(), square.q.isqrt()) * (-1 if point[j] > 0 else 1)
        direction = [value - pole * (k == j) for k, value in enumerate(point)]
        if curvature := function.at(direction):
            step = -2 * function.square(j) * pole * direction[j] / curvature
            return [
                pole * (k == j) + step * direction[k] if k in function.Q else value for k, value in enumerate(point)
            ]
    return None


def _covers(neighbours: dict[int, set[int]]) -> list[set[int]]:
    """Return one or two vertex covers of the product graph. For a bipartite graph, they are its two sides."""
    sides: dict[int, bool] = {}
    for root in sorted(neighbours):
        stack = [(root, True)]
        while stack:
            i, side = stack.pop()
            if i not in sides:
                sides[i] = side
                stack += [(j, not side) for j in sorted(neighbours[i])]
    covers: list[set[int]] = []
    for side in (True, False):
        moving: set[int] = set()
        for i in sorted(neighbours, key=lambda i: sides[i] == side):
            if i not in neighbours[i] and not neighbours[i] & moving:
                moving.add(i)
        if (cover := neighbours.keys() - moving) not in covers:
            covers.append(cover)
    return covers


def _solved(rows: Sequence[QuadraticRow], point: list[fmpq], box: list[Range], fixed: set[int]) -> list[fmpq] | None:
    """Return a point of the box that meets the rows, which are linear once the `fixed` variables keep their values."""
    vectors: list[Vector] = []
    ranges: list[Range] = []
    for function, (lower, upper) in rows:
        slopes = {j: _slope(function, j, point) for j in sorted(function.variables - fixed)}
        constant = function.at(point) - sum((a * point[j] for j, a in slopes.items()), ZERO)
        vectors.append(slopes)
        ranges.append((None if lower is None else lower - constant, None if upper is None else upper - constant))
    if len(rows) > MOST_PIVOTED_ROWS:
        return _eliminated(vectors, ranges, box, point)
    tableau = Tableau(vectors, ranges, box, Budget(PIVOTING_WORK), point)
    return tableau.point if tableau.contradiction() is None else None


def _eliminated(rows: list[Vector], ranges: list[Range], box: list[Range], point: list[fmpq]) -> list[fmpq] | None:
    """Return a point of the box that meets linear rows, or None. A row or a bound that is violated is then held."""
    budget = Budget(ELIMINATION_WORK * len(rows))
    point = list(point)
    held = {i: finite(sides)[0] for i, sides in enumerate(ranges) if is_fixed(sides)}
    for _ in range(ELIMINATION_ROUNDS):
        activities = [sum((a * point[j] for j, a in row.items()), ZERO) for row in rows]
        violated = {i: side for i, value in enumerate(activities) if (side := clipped(value, ranges[i])) != value}
        if not violated:
            return point
        held |= violated
        equations = [{j: a for j, a in rows[i].items() if point[j] not in box[j]} for i in held]
        if (moves := basic_solution(equations, [side - activities[i] for i, side in held.items()], budget)) is None:
            return None
        for j, move in moves.items():
            point[j] = clipped(point[j] + move, box[j])
    return None


def _slope(function: Quadratic, j: int, point: list[fmpq]) -> fmpq:
    return function.c.get(j, ZERO) + 2 * sum((a * point[k] for k, a in function.Q.get(j, {}).items()), ZERO)
