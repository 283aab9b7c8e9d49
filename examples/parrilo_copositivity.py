"""The examples and applications of Parrilo, "Semidefinite programming based tests for matrix copositivity" (2000)."""

import itertools
from collections import Counter

import numpy as np
import scipy.linalg
from matplotlib.figure import Figure
from paper_options import parse

import copocone as cc

# Two lightly damped oscillators, each with the long axis of its ellipses in the other's cones.
TALL, WIDE = np.array([[-0.1, 1], [-5, -0.1]]), np.array([[-0.1, 5], [-1, -0.1]])
SYSTEMS = [TALL, WIDE, TALL, WIDE]
QUARTER_TURN = np.array([[0, -1], [1, 0]])
BETWEEN_DIAGONALS = [np.array([[1, 1], [1, -1]]) @ np.linalg.matrix_power(QUARTER_TURN.T, k) for k in range(4)]
QUADRANTS = [np.linalg.matrix_power(QUARTER_TURN.T, k) for k in range(1, 5)]


def even_form(M, r):
    """(sum z_i^2)^r times the sum of M_ij z_i^2 z_j^2."""
    form = Counter()
    for indices in itertools.product(range(len(M)), repeat=r + 2):
        form[tuple(2 * indices.count(i) for i in range(len(M)))] += M[indices[:2]]
    return form


def squares():
    print("Example 1: 2 x^4 + 2 x^3 y - x^2 y^2 + 5 y^4 is the sum of the squares of")
    for square in cc.sos.decompose({(4, 0): 2, (3, 1): 2, (2, 2): -1, (0, 4): 5}).squares:
        print("   ", " ".join(f"{value:+.4f} x^{i} y^{j}" for (i, j), value in square.items()))


def baston_forms(largest):
    print("\n| m | n | P_0 as squares | P_1 as squares | Simplex, P+N | Simplex, K_1 | Sphere, P+N | Sphere, K_1 |")
    print("| --- " * 8 + "|")
    for m in range(1, largest + 1):
        B, cones = cc.gallery.baston(m), (cc.cone("P+N"), cc.cone("K", 1))
        found = ["proved" if cc.sos.decompose(even_form(B, r)) else "no proof" for r in (0, 1)]
        bounds = [cc.problems.stqp(B).bound(cone, None, tol=1e-9).lower for cone in cones]
        bounds += [cc.control.cone_minimum(B, np.eye(len(B)), cone).lower for cone in cones]
        print(f"| {m} | {len(B)} |", " | ".join([*found, *(f"{bound:.6g}" for bound in bounds)]), "|")


def obstruction():
    """The sum of Axx' + xx'A' over two points. Its inner product with P adds up d(x'Px)/dt at them.

    If it is positive definite, no x'Px with P positive definite decreases at both.
    """
    points = [np.array([2, -1]), np.array([1, 2])]
    assert all((cone @ x >= 0).all() for cone, x in zip(BETWEEN_DIAGONALS, points, strict=False))
    Z = sum(np.outer(A @ x, x) for A, x in zip(SYSTEMS, points, strict=False))
    return Z + Z.T


def trajectory(cones, x, seconds, step=0.002):
    flows, points = [scipy.linalg.expm(step * A) for A in SYSTEMS], [np.array(x, dtype=float)]
    for _ in range(round(seconds / step)):
        points.append(flows[(np.array(cones) @ points[-1]).min(axis=1).argmax()] @ points[-1])
    return np.array(points)


def lyapunov(folder):
    V, none = (cc.control.piecewise_lyapunov(SYSTEMS, cones) for cones in (BETWEEN_DIAGONALS, QUADRANTS))
    print(f"\nNo quadratic Lyapunov function exists, as this is positive definite: {obstruction().round(9).tolist()}")
    print(f"Switching on the diagonals: {V}\nSwitching on the axes:      {none}")
    figure = Figure(figsize=(10, 3.5), layout="constrained")
    stable, decay, unstable = figure.subplots(1, 3)
    grid, path = (
        np.stack(np.meshgrid(*[np.linspace(-2.2, 2.2, 301)] * 2), -1),
        trajectory(BETWEEN_DIAGONALS, [2, 0], 14),
    )
    levels = V(path[0]) * np.array([0.04, 0.16, 0.36, 0.64, 1])
    stable.contour(grid[..., 0], grid[..., 1], V(grid), levels, colors="tab:orange", linewidths=1)
    stable.plot(*path.T, linewidth=1)
    stable.set_title("Proved stable: level sets of V")
    times = np.linspace(0, 14, len(path))
    decay.semilogy(times, (path**2).sum(axis=1) / 4, linewidth=1, label="$|x|^2$")
    decay.semilogy(times, V(path) / V(path[0]), label="V")
    decay.semilogy(times, np.exp(-V.rate * times), "k--", linewidth=1, label="bound on V")
    decay.set(title="Along that trajectory", xlabel="time", ylabel="relative to the start")
    decay.legend(loc="lower left", fontsize="small")
    unstable.plot(*trajectory(QUADRANTS, [0.01, 0], 5.6).T, linewidth=1, color="tab:red")
    unstable.set_title("Unstable switching: no proof")
    for axes, slopes in ((stable, [(1, 1), (1, -1)]), (unstable, [(1, 0), (0, 1)])):
        for point in slopes:
            axes.axline((0, 0), point, color="gray", linestyle=":", linewidth=1)
        axes.set(xlim=(-2.2, 2.2), ylim=(-2.2, 2.2), aspect="equal", xlabel="$x_1$", ylabel="$x_2$")
    figure.savefig(folder / "parrilo_lyapunov.png", dpi=100)


def main(argv=None):
    options = parse(__doc__, argv)
    squares()
    baston_forms(1 if options.quick else 3)
    lyapunov(options.output)


if __name__ == "__main__":
    main()
