"""Bomze, Frommlet and Rubey, Improving SDP bounds for minimizing quadratic functions over the l1-ball."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from paper_options import parse, table

import copocone as cc

# Two values count as equal within this, relatively.
EQUAL = 1e-5
# The paper does not name its distribution, so there are three here.
DISTRIBUTIONS = {
    "(U + U')/2, U uniform in [-1, 1]": lambda rng, n: symmetric_part(rng.uniform(-1, 1, (n, n))),
    "(G + G')/2, G standard normal": lambda rng, n: symmetric_part(rng.normal(size=(n, n))),
    "standard normal, mirrored": lambda rng, n: mirrored(rng.normal(size=(n, n))),
}


def symmetric_part(M: np.ndarray) -> np.ndarray:
    return (M + M.T) / 2


def mirrored(M: np.ndarray) -> np.ndarray:
    return np.triu(M) + np.triu(M, 1).T


def three_values(Q: np.ndarray) -> tuple[float, float, float]:
    """Nesterov's bound, the P+N bound, and the best value found."""
    bounds = cc.problems.l1_ball(Q).bound()
    return cc.methods.nesterov_bound(Q, tol=EQUAL / 10), bounds.lower, bounds.upper


def main(argv: Sequence[str] | None = None) -> None:
    options = parse(__doc__, argv)
    small = [[a, *three_values(np.array([[-1, a, -1], [a, -1, -1], [-1, -1, -1]]))] for a in range(3)]
    table("The 3 x 3 matrix (13)", ["a", "Nesterov", "P+N", "optimum"], small)

    count, rows = 4 if options.quick else 1000, []
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    for axes, n in zip(figure.subplots(1, 2, sharey=True), (10, 20), strict=True):
        for name, draw in DISTRIBUTIONS.items():
            rng = np.random.default_rng(n)
            nesterov, ours, best = np.array([three_values(draw(rng, n)) for _ in range(count)]).T
            ratios = ours / nesterov
            exact = (f"{np.mean(best / bound > 1 - EQUAL):.1%}" for bound in (ours, nesterov))
            rows.append([name, n, *(f"{f(ratios):.3f}" for f in (np.mean, np.std, np.min, np.median)), *exact])
            axes.hist(np.minimum(ratios, 1), bins=20, range=(0.6, 1), histtype="step", label=name)
        axes.set(title=f"n = {n}", xlabel="P+N / Nesterov")
    header = ["entries", "n", "mean", "std", "min", "median", "P+N exact", "Nesterov exact"]
    table(f"Table 1: P+N / Nesterov over {count} matrices", header, rows)
    figure.axes[0].set_ylabel("matrices")
    figure.axes[0].legend(loc="upper left", fontsize="small")
    figure.savefig(options.output / "l1_ratios.png", dpi=100)

    figure, powers = Figure(figsize=(9, 3.2), layout="constrained"), np.linspace(1, 2, 3 if options.quick else 21)
    random = symmetric_part(np.random.default_rng(0).uniform(-1, 1, (10, 10)))
    matrices = {"a random 10 x 10 matrix": random, "the matrix (16)": [[1, -1, 1], [-1, 1, 1], [1, 1, 1]]}
    for axes, (name, Q) in zip(figure.subplots(1, 2), matrices.items(), strict=True):
        found = [cc.methods.lp_ball_bounds(Q, p) for p in powers]
        axes.plot(powers, [b.by_eigenvector for b in found], "o", markersize=3, label="upper, from the eigenvector")
        axes.plot(powers, [b.by_l1 for b in found], label="lower, from P+N")
        axes.plot(powers, [b.by_eigenvalue for b in found], "--", label="lower, from the eigenvalue")
        axes.set(title=name, xlabel="p", ylim=(1.6 * found[0].by_eigenvalue, 0))
    figure.axes[1].legend(loc="lower left", fontsize="small")
    figure.savefig(options.output / "l1_lp_bounds.png", dpi=100)


if __name__ == "__main__":
    main()
