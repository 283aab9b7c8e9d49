"""Bomze, Dür, de Klerk, Roos, Quist and Terlaky, On copositive programming and standard quadratic optimization."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from paper_options import parse, table

import copocone as cc


def main(argv: Sequence[str] | None = None) -> None:
    options, A = parse(__doc__, argv), np.array([[2, 1], [1, 3]])
    stuck = cc.local.replicator_dynamics(A, [0.8, 0.2])
    step = cc.methods.escape_step(A, [0.9, 0.1], y=3, epsilon=0.2, mu=9, alpha=1 / 3)
    freed = cc.local.replicator_dynamics(A, step.x)
    values = {"local maximum": stuck.value, "X": step.X, "Y": step.Y, "new X": step.X_new, "new x": step.x}
    values |= {"its value": step.value, "next local maximum": freed.value}
    table("Example 3", ["", "value"], [[name, str(np.round(value, 4).tolist())] for name, value in values.items()])

    count, rows = 5 if options.quick else 100, []
    for n in (10, 30):
        entries = np.random.default_rng(n).normal(size=(count, n, n))
        results = [cc.methods.hybrid(M + M.T) for M in entries]
        moves = Counter(stage.kind for result in results for stage in result.trace)
        at_once, proved = sum(len(result.trace) == 2 for result in results), sum(result.is_global for result in results)
        rows.append([n, proved, at_once, moves["escape"], moves["witness"]])
    header = ["n", "proved global", "by the first climb", "improving escape steps", "improving witnesses"]
    table(f"The hybrid method on {count} matrices G + G', G standard normal", header, rows)

    axes, share = Figure(figsize=(6, 3.4), layout="constrained").subplots(), np.linspace(0, 1, 101)
    axes.plot(share, 2 * (1 - share) ** 2 + 2 * share * (1 - share) + 3 * share**2, color="0.6")
    axes.plot(stuck.x[1], stuck.value, "s", label="local maximum")
    axes.plot(step.points[:, 1], [x @ A @ x for x in step.points], "o", label="columns of the escape step")
    axes.plot(freed.x[1], freed.value, "*", markersize=12, label="global maximum")
    axes.set(xlabel="$x_2$", ylabel="x'Ax", title="Example 3")
    axes.legend()
    axes.figure.savefig(options.output / "hybrid_escape.png", dpi=100)


if __name__ == "__main__":
    main()
