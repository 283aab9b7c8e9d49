"""One cone on each diagonal block, which is how the engines for one block take several."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from copocone.contract.approximation import ConeApproximation, Representation, Search, Size
from copocone.contract.blocks import checked_representation, checked_rows


class Product(ConeApproximation):
    """The matrices whose diagonal blocks, of the given orders, each lie in `cone`.

    It is on the same side as `cone` for data that is zero outside those blocks.
    """

    def __init__(self, cone: ConeApproximation, orders: Sequence[int]) -> None:
        self.cone = cone
        self.orders = list(orders)
        self.r = cone.r
        self.starts = np.cumsum([0, *orders])
        for attribute in ("name", "side", "has_levels", "adaptive", "scale_free"):
            setattr(self, attribute, getattr(cone, attribute))

    def representation(self, n: int) -> Representation:
        each = {order: checked_representation(self.cone, order) for order in set(self.orders)}
        parts = [each[order] for order in self.orders]
        grams = [sparse.csr_array((part.rows.shape[0], 0)) if part.gram is None else part.gram for part in parts]
        sizes = tuple(size for part in parts for size in part.block_sizes)
        return Representation(self._placed(part.rows for part in parts), sparse.block_diag(grams), sizes)

    def size(self, n: int) -> Size | None:
        sizes = [size for order in self.orders if (size := self.cone.size(order)) is not None]
        if len(sizes) < len(self.orders):
            return None
        blocks = sum((Counter(size.blocks) for size in sizes), Counter[int]())
        return Size(sum(size.rows for size in sizes), sum(size.nonzeros for size in sizes), dict(blocks))

    def initial_rows(self, n: int) -> Any:
        parts = [self.cone.initial_rows(order) for order in self.orders]
        return None if any(part is None for part in parts) else self._placed(parts)

    def separate(self, S: np.ndarray, search: Search) -> Any:
        def rows(span: slice) -> Any:
            starts = None if search.starts is None else search.starts[search.starts[:, span].any(axis=1), span]
            return self.cone.separate(S[span, span].copy(), replace(search, starts=starts))

        return self._placed(map(rows, map(slice, self.starts[:-1], self.starts[1:])))

    def _placed(self, parts: Iterable[Any]) -> sparse.csr_array:
        n = int(self.starts[-1])
        placed = []
        for start, order, part in zip(self.starts[:-1], self.orders, parts, strict=True):
            rows = checked_rows(self.cone, part, order)
            i, j = np.divmod(rows.indices.astype(np.int64), order)
            placed.append(
                sparse.csr_array((rows.data, (start + i) * n + start + j, rows.indptr), (rows.shape[0], n * n))
            )
        return sparse.vstack(placed, format="csr")
