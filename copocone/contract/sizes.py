"""Predicted memory, and the refusal of what cannot be held. Sizes are exact integers, however large."""

from __future__ import annotations

import bisect
import copy
import inspect
from collections.abc import Callable

from copocone import limits
from copocone.contract.approximation import ConeApproximation, Size

Estimate = Callable[[Size], int]


def packed_entries(size: Size) -> int:
    return sum(number * order * (order + 1) // 2 for order, number in size.blocks.items())


def stored_bytes(size: Size) -> int:
    """The representation, with the temporary arrays that building and lifting it take."""
    return 64 * size.nonzeros + 48 * size.rows


def modelling_bytes(size: Size) -> int:
    return 4 * stored_bytes(size)


def face_bytes(size: Size) -> int:
    """On a face, the blocks are dense in the weights."""
    return modelling_bytes(size) + 200 * packed_entries(size) * size.rows


def interior_point_variables(size: Size, m: int) -> int:
    """The variables on the side that has fewer."""
    return min(size.rows, m + packed_entries(size))


def interior_point_bytes(size: Size, m: int) -> int:
    """CVXOPT holds the scaled constraint matrix dense, and its LDL solver the whole square system."""
    equations = size.rows + 2 * packed_entries(size) + m
    return modelling_bytes(size) + 32 * interior_point_variables(size, m) * equations


def sparse_interior_point_bytes(size: Size) -> int:
    """Clarabel holds a dense matrix for each block, of the order of its packed entries, and the factor of that."""
    return modelling_bytes(size) + 40 * sum(
        number * (order * (order + 1) // 2) ** 2 for order, number in size.blocks.items()
    )


def first_order_bytes(size: Size) -> int:
    """The iterates of the splitting, and the history that accelerates it."""
    return stored_bytes(size) + 400 * packed_entries(size)


def size_of(cone: ConeApproximation, n: int) -> Size:
    return cone.size(n) or cone.representation(n).size


def check_fits(cone: ConeApproximation, n: int, estimate: Estimate, use: str) -> None:
    """Refuse a cone whose predicted size is past the memory limit, and say what would fit."""
    size = cone.size(n)
    if size is None or estimate(size) <= limits.MEMORY.value:
        return
    blocks = (
        f" and {limits.count(sum(size.blocks.values()))} blocks of order up to {limits.count(max(size.blocks))}"
        if size.blocks
        else ""
    )
    what = f"{cone} at n = {n} has {limits.count(size.rows)} rows{blocks}: {use} it needs about"
    limits.MEMORY.check(estimate(size), what, what_fits(cone, n, lambda size: estimate(size) <= limits.MEMORY.value))


def _lift_bytes(n: int) -> int:
    """P+N has one block, and a row for each entry of a triangle."""
    return first_order_bytes(Size(n * (n + 1) // 2, 2 * n * n, {n: 1}))


def is_liftable(order: int) -> bool:
    """Whether the default inner cone could be solved on a lift of this order."""
    return order <= limits.ORDER.value and _lift_bytes(int(order)) <= limits.MEMORY.value


def check_liftable(order: int) -> None:
    """Refuse a lift of this order, before it is built, if the default inner cone could not be solved on it."""
    order = int(order)
    limits.ORDER.check(order, "with its slacks, the order of the model is")
    if not is_liftable(order):
        largest = bisect.bisect_right(range(1, order), limits.MEMORY.value, key=_lift_bytes)
        what = f"with its slacks, the model has order {limits.count(order)}: to be bounded it needs about"
        limits.MEMORY.check(_lift_bytes(order), what, f"What would fit: an order up to {limits.count(largest)}.")


def what_fits(cone: ConeApproximation, n: int, fits: Callable[[Size], bool]) -> str:
    def too_large(order: int, r: int) -> bool:
        size = at_level(cone, r).size(order)
        return size is None or not fits(size)

    options = []
    if (level := bisect.bisect_left(range(cone.r), True, key=lambda r: too_large(n, r)) - 1) >= 0:
        options.append(f"{at_level(cone, level)} at this n")
    if order := bisect.bisect_left(range(1, n), True, key=lambda order: too_large(order, cone.r)):
        options.append(f"{cone} up to n = {order}")
    return f"What would fit: {', or '.join(options)}." if options else ""


def at_level(cone: ConeApproximation, r: int) -> ConeApproximation:
    """The same cone at another level. One with a constructor of its own is copied, since its arguments are unknown."""
    if list(inspect.signature(type(cone)).parameters) == ["r"]:
        return type(cone)(r)
    other = copy.copy(cone)
    other.r = r
    return other
