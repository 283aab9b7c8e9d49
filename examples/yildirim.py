"""Yıldırım, On the accuracy of uniform polyhedral approximations of the copositive cone: section 5."""

from collections.abc import Sequence

import networkx as nx
import numpy as np
from matplotlib.figure import Figure
from paper_options import parse, table

import copocone as cc

LEVELS = range(4)
EXAMPLES = {
    "Q1, pentagon": np.eye(5) + nx.to_numpy_array(nx.cycle_graph(5)),
    "Q2, icosahedron": 1 - nx.to_numpy_array(nx.icosahedral_graph()),
    "Q3, genetics": [
        [-14, -15, -16, 0, 0],
        [-15, -14, -12.5, -22.5, -15],
        [-16, -12.5, -10, -26.5, -16],
        [0, -22.5, -26.5, 0, 0],
        [0, -15, -16, 0, -14],
    ],
    "Q4, portfolio": [
        [0.9044, 0.1054, 0.5140, 0.3322, 0],
        [0.1054, 0.8715, 0.7385, 0.5866, 0.9751],
        [0.5140, 0.7385, 0.6936, 0.5368, 0.8086],
        [0.3322, 0.5866, 0.5368, 0.5633, 0.7478],
        [0, 0.9751, 0.8086, 0.7478, 1.2932],
    ],
}


def bounds_by_level(Q: object) -> list[cc.Bounds]:
    return [cc.problems.stqp(Q).bound("I", "O", r) for r in LEVELS]


def random_runs(n: int, count: int) -> list[list[cc.Bounds]]:
    entries = np.random.default_rng(n).random((count, n, n))
    return [bounds_by_level(np.triu(U) + np.triu(U, 1).T) for U in entries]


def main(argv: Sequence[str] | None = None) -> None:
    options, header = parse(__doc__, argv), [f"r = {r}" for r in LEVELS]
    cells = [
        [name, *(f"{round(b.lower, 4) + 0:g}, {round(b.upper, 4):g}" for b in bounds_by_level(Q))]
        for name, Q in EXAMPLES.items()
    ]
    table("The I_r and O_r values of the four examples", ["", *header], cells)

    count, orders = (5, (25, 50)) if options.quick else (1000, (25, 50, 100, 200))
    runs = {n: random_runs(n, count) for n in orders}
    ratios = {n: np.array([[b.lower / b.upper for b in run] for run in runs[n]]) for n in orders}
    means = [[n, *(f"{x.mean():.4f} ± {x.std(ddof=1) / count**0.5:.4f}" for x in ratios[n].T)] for n in orders]
    table(f"Table 1: mean of I_r / O_r over {count} instances, with its standard error", ["n", *header], means)
    table("Instances where the bounds meet", ["n", *header], [[n, *(ratios[n] > 1 - 1e-9).sum(axis=0)] for n in orders])
    seconds = {n: np.mean([[b.history[-1].seconds for b in run] for run in runs[n]], axis=0) for n in orders}
    table(
        "Table 2: mean seconds for both bounds",
        ["n", *header],
        [[n, *(f"{s:.3f}" for s in seconds[n])] for n in orders],
    )

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    for axes, n in zip(figure.subplots(1, 2, sharey=True), orders, strict=False):
        axes.hist(np.clip(ratios[n], 0, 1), bins=10, range=(0, 1), label=header)
        axes.set(title=f"n = {n}", xlabel="$I_r / O_r$")
    figure.axes[0].set_ylabel("instances")
    figure.axes[1].legend(ncols=2)
    figure.savefig(options.output / "yildirim_ratios.png", dpi=100)

    axes = Figure(figsize=(6, 3.4), layout="constrained").subplots()
    cc.problems.stqp(EXAMPLES["Q4, portfolio"]).bound("I", "O", 12).plot(ax=axes).set_title("Q4, portfolio")
    axes.figure.savefig(options.output / "yildirim_levels.png", dpi=100)


if __name__ == "__main__":
    main()
