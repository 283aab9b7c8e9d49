"""Runs of the tree on seeded programs, with each kind of node, and stopped anywhere.

In the folder `tests`, `python -m tree.tree_trials FIRST COUNT` makes a few runs for each seed and prints a tally.
"""

import _thread
import math
import pickle
import random
import sys
import warnings
from collections import Counter
from concurrent.futures import Executor, Future
from fractions import Fraction
from functools import partial

import numpy as np
import pytest
from tree.mixed_programs import stopped_at
from tree.unbounded_programs import FAMILIES

import copocone as cc
from copocone.tree import branch_and_bound, worker_pool

LINEAR, SEMIDEFINITE, CONVEX = branch_and_bound.RELAXATIONS
NODES = ("linear", "semidefinite", "convex", "raced", "raced early", "raced in reverse")
DISTURBANCES = ("none", "node limit", "interrupt", "stops in nodes", "pickling", "no heuristic", "no heuristic")
#: A run is interrupted after this many nodes in any case.
MOST_NODES = 60
RUNS_PER_SEED = 3
#: The script lists each run that ends in another way.
USUAL_ENDS = {"certified", "nothing to certify", "unsafe, with an infinite gap"}


class PicklingExecutor(Executor):
    """Does each job at once, on a copy of it, and returns a copy of its results."""

    _max_workers = 2

    def submit(self, function, job):
        future = Future()
        try:
            future.set_result(pickle.loads(pickle.dumps(function(pickle.loads(pickle.dumps(job))))))
        except Exception as error:
            # The pool would take an ordinary error for a broken executor, and go on without it.
            pytest.fail(repr(error))
        return future


def _hurried(maker, power, data):
    """Return a relaxation that seems so quick that it starts after one job. The power -1 reverses their order."""
    if (relaxation := maker(data)) is not None:
        relaxation.root_work = 1e-12 * relaxation.root_work**power
    return relaxation


def choose_nodes(patch, nodes):
    """Make the tree use one kind of node, with linear ones where that does not apply, or start the race early."""
    if nodes in ("raced early", "raced in reverse"):
        power = 1 if nodes == "raced early" else -1
        makers = tuple(partial(_hurried, maker, power) for maker in (LINEAR, SEMIDEFINITE, CONVEX))
        patch.setattr(branch_and_bound, "RELAXATIONS", makers)
    elif nodes != "raced":
        maker = {"linear": LINEAR, "semidefinite": SEMIDEFINITE, "convex": CONVEX}[nodes]
        patch.setattr(branch_and_bound, "RELAXATIONS", (lambda data: maker(data) or LINEAR(data),))


def refined(model, nodes, disturbance, rng):
    options = {"progress": stopped_at(MOST_NODES, _thread.interrupt_main), "time_limit": 20}
    with pytest.MonkeyPatch.context() as patch:
        choose_nodes(patch, nodes)
        # The run ends with the tree, and does not go on to the cones.
        patch.setattr(type(model._family), "has_unbounded_ranges", False)
        if disturbance == "interrupt":
            options["progress"] = stopped_at(rng.randint(1, 4), _thread.interrupt_main)
        elif disturbance == "node limit":
            options["node_limit"] = rng.randint(1, 8)
        elif disturbance == "stops in nodes":
            stop = worker_pool.WorkerPool._stop_here
            patch.setattr(worker_pool.WorkerPool, "_stop_here", lambda pool: stop(pool) or rng.random() < 0.3)
        elif disturbance == "pickling":
            options["executor"] = PicklingExecutor()
        elif disturbance == "no heuristic":
            # A late incumbent leaves the tree more chances to lose the optimum.
            patch.setattr(type(model._family), "search", lambda *_: iter(()))
            patch.setattr(type(model._family), "search_near", only_rounding)
        return model.refine(1e-6, **options)


def only_rounding(family, effort):
    x = effort.relaxed[0, 1:]
    return filter(None, [family.solution(np.where(family.program.integer, x.round(), x))])


def check_bounds(case, lower, upper, *, is_within_reach):
    """Check bounds against the reference. A point beyond its reach may be better than any that it knows."""
    lower, upper = (case.sign * bound / case.unit for bound in (lower, upper)[:: case.sign])
    slack = case.tolerance * (1 + abs(case.most)) if math.isfinite(case.most) else 0
    assert lower <= case.most + slack, f"the bound {lower} is past the value {case.most}"
    assert upper >= case.least - slack or not is_within_reach, f"the value {upper} is past the bound {case.least}"


def trial(case, nodes, rng):
    """Make one run and check it. Return the words that describe its end."""
    bounds = refined(case.model, nodes, rng.choice(DISTURBANCES), rng)
    words = {bounds.status, "with nodes" if bounds.nodes else "without nodes"}
    has_point = bounds.x is not None and bounds.status != "unbounded"
    is_within_reach = case.reach == math.inf or (has_point and np.abs(bounds.x - case.centre).max() <= case.reach)
    for step in [*bounds.history, bounds]:
        check_bounds(case, step.lower, step.upper, is_within_reach=is_within_reach)
    if not bounds.safe:
        return words | {"unsafe" if math.isfinite(bounds.upper - bounds.lower) else "unsafe, with an infinite gap"}
    if bounds.status == "unbounded" or (bounds.lower, bounds.upper) == (-math.inf, math.inf):
        return words | {"nothing to certify"}

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        certificate = bounds.certificate()
    cc.verify(certificate)
    claim = certificate.content["claim"]
    assert ("infeasible" in claim) == (bounds.status == "infeasible")
    if "infeasible" not in claim:
        lower = float(Fraction(claim["lower"])) if "lower" in claim else -math.inf
        upper = float(Fraction(claim["upper"])) if "upper" in claim else math.inf
        check_bounds(case, lower, upper, is_within_reach=is_within_reach)
    words |= {f"step {step[0]}" for step in (certificate.content["inner"] or {}).get("cases", ())}
    return words | ({f"partly certified: {warning.message}" for warning in caught} or {"certified"})


def main(first, count):
    tally = Counter(faults=0)
    for seed in range(first, first + count):
        family = FAMILIES[seed % len(FAMILIES)]
        case = family(seed)
        rng = random.Random(seed)
        for nodes in rng.sample(NODES, RUNS_PER_SEED):
            try:
                words = trial(case, nodes, rng)
            except (Exception, pytest.fail.Exception) as error:
                words = {"faults", f"{type(error).__name__}: {error}"}
            if not words & USUAL_ENDS or "time_limit" in words:
                print(f"seed {seed}, {family.__name__}, {nodes}: {sorted(words)}", flush=True)
            tally.update(["runs", *(word.partition(":")[0] for word in words)])
    for name, times in sorted(tally.items()):
        print(f"{times:8} {name}")
    return 1 if tally["faults"] else 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
