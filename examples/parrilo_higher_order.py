"""The examples of Parrilo, "Higher order semidefinite relaxations for quadratic programming" (2000)."""

import math
import time

import networkx as nx
import numpy as np
from matplotlib.figure import Figure
from paper_options import parse

import copocone as cc


def best_cut(graph):
    """The maximum cut and its signs, by trying every one."""
    W = nx.to_numpy_array(graph)
    signs = 1 - 2 * (np.arange(2 ** (len(W) - 1))[:, None] >> np.arange(len(W)) & 1)
    cuts = (W.sum() - ((signs @ W) * signs).sum(axis=1)) / 4
    return cuts.max(), signs[cuts.argmax()]


def row(name, bound, optimum):
    """Print one line of the table, and return its three numbers."""
    standard, start = bound(1).upper, time.perf_counter()
    quartic = bound(2).upper
    print(f"| {name} | {standard:.6f} | {quartic:.6f} | {optimum:.5g} | {time.perf_counter() - start:.2f} |")
    return standard, quartic, optimum


def cut_row(name, graph):
    return row(f"Max-cut, {name}", lambda order: cc.sos.max_cut_bound(graph, order), best_cut(graph)[0])


def largest_radius(M, steps=24):
    """A lower bound on mu: the spectral radius of M times a diagonal of phases, on ever finer grids."""
    centre, axis = np.zeros(len(M)), np.linspace(-math.pi, math.pi, steps, endpoint=False)
    grid = np.stack(np.meshgrid([0], *[axis] * (len(M) - 1)), -1).reshape(-1, len(M))
    for width in (1, 0.1, 0.01):
        angles = centre + width * grid
        radii = np.abs(np.linalg.eigvals(M * np.exp(1j * angles)[:, None])).max(axis=1)
        centre = angles[radii.argmax()]
    return radii.max()


def picture(cycles, folder):
    figure = Figure(figsize=(8.5, 3.5), layout="constrained")
    gaps, drawing = figure.subplots(1, 2, width_ratios=(3, 2))
    standard, quartic, optimum = np.array(list(cycles.values())).T
    gaps.plot(list(cycles), standard / optimum, "o-", label="standard")
    gaps.plot(list(cycles), quartic / optimum, "s-", label="higher order")
    gaps.set(title="Max-cut of the n-cycle", xlabel="n", ylabel="bound / optimum", xticks=list(cycles))
    gaps.legend()
    graph, turns = nx.petersen_graph(), 2 * math.pi * np.arange(10) / 5
    places = np.repeat([2, 1], 5)[:, None] * np.column_stack([np.sin(turns), np.cos(turns)])
    value, signs = best_cut(graph)
    for i, j in graph.edges:
        drawing.plot(*places[[i, j]].T, "k-" if signs[i] != signs[j] else "k:", linewidth=1.2, zorder=1)
    drawing.scatter(*places.T, s=130, c=np.where(signs > 0, "tab:blue", "tab:orange"))
    drawing.set(title=f"Petersen graph: a cut of {value:g} edges", aspect="equal")
    drawing.set_axis_off()
    figure.savefig(folder / "parrilo_max_cut.png", dpi=100)


def main(argv=None):
    options = parse(__doc__, argv)
    print("| Problem | Standard | Higher order | Best point | Seconds, higher order |\n" + "| --- " * 5 + "|")
    cycles = {n: cut_row(f"{n}-cycle", nx.cycle_graph(n)) for n in range(3, 8 if options.quick else 12)}
    cut_row("Petersen graph", nx.petersen_graph())
    M, tol = cc.gallery.morton_doyle(), 0.14 if options.quick else 1e-5
    row("mu, Morton-Doyle", lambda order: cc.control.mu_bound(M, order=order, tol=tol), largest_radius(M))
    picture(cycles, options.output)


if __name__ == "__main__":
    main()
