"""Row generation against HiGHS given all the rows, and the memory of a large grid."""

import resource

import highspy
import numpy as np
from instances import dense_program, timed, uniform_matrix
from scipy import sparse

import copocone as cc


def all_rows(C: np.ndarray, A: list[np.ndarray], b: np.ndarray, name: str, r: int, method: str) -> tuple[float, float]:
    """The value, and the seconds inside HiGHS. The side with m rows and many columns is the quick one."""
    rows = cc.cone(name, r).representation(len(C)).rows
    columns = sparse.csr_array(rows @ np.array([M.ravel() for M in A]).T)
    k, highs = rows.shape[0], highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("presolve", "off")
    highs.setOptionValue("simplex_strategy", {"dual": 1, "primal": 4}[method])
    highs.addRows(len(b), b, b, 0, np.zeros(len(b), dtype=int), np.zeros(0, dtype=int), np.zeros(0))
    highs.addCols(
        k,
        rows @ C.ravel(),
        np.zeros(k),
        np.full(k, np.inf),
        columns.nnz,
        columns.indptr[:-1],
        columns.indices,
        columns.data,
    )
    highs.run()
    return highs.getObjectiveValue(), highs.getRunTime()


def main() -> None:
    cc.problems.stqp(uniform_matrix(30, 0)).bound("I", "O", 3)
    seconds, bounds = timed(cc.problems.stqp(uniform_matrix(100, 0)).bound, "I", "O", 3)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(f"standard QP, n=100, r=3: {bounds!r} in {seconds:.3f} s, peak memory of the process {peak:.0f} MB")

    print("n r m cone: ours | all rows, in all (ratio) | inside HiGHS (ratio)")
    for n, r, m in ((50, 2, 1), (30, 3, 20)):
        C, A, b = dense_program(n, m, seed=0)
        for name, cones, field in (("I", ("I", None), "lower"), ("O", (None, "O"), "upper")):
            ours, bounds = timed(lambda: cc.Model(C, A, b).bound(*cones, r))  # noqa: B023
            total, (value, inside) = min(timed(all_rows, C, A, b, name, r, method) for method in ("dual", "primal"))
            assert abs(value - getattr(bounds, field)) < 1e-6
            print(
                f"{n} {r} {m} {name}: {ours:.3f} s | {total:.2f} s ({total / ours:.0f}x) "
                f"| {inside:.2f} s ({inside / ours:.0f}x)"
            )


if __name__ == "__main__":
    main()
