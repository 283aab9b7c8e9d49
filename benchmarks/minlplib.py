"""`refine` beside SCIP on ordinary quadratic models from MINLPLib, each with one core.

Usage: minlplib.py [name ...] [--time-limit SECONDS] [--no-peer]

A time includes reading the file, and our presolve. Start-up is left out for both. Each of our results is checked
against the published value, and its certificate is verified against the file.
"""

import argparse
import csv
import math
import statistics
import time
import warnings
from fractions import Fraction

import pyscipopt
from instances import DATA

import copocone as cc
from copocone.runtime import threads

FOLDER = DATA / "minlplib"
GAP = 1e-4
# The published values have about this relative accuracy, or this absolute one.
PUBLISHED_ACCURACY = 1e-5
PUBLISHED_ZERO = 1e-6


def ours(path, value, time_limit):
    """Return whether the optimum is proved, the seconds, the bounds, and whether a certificate closes the gap too."""
    start = time.perf_counter()
    model = cc.read(path)
    bounds = model.refine(GAP, max(time_limit - (time.perf_counter() - start), 0), progress=False)
    seconds = time.perf_counter() - start
    slack = PUBLISHED_ACCURACY * abs(value) + PUBLISHED_ZERO
    if not bounds.lower - slack <= value <= bounds.upper + slack:
        print(f"{path.stem}: {bounds!r} does not hold the published {value}")
    is_proved = bounds.status == "optimal"
    return is_proved, seconds, bounds, is_proved and bounds.safe and is_certified(model, bounds)


def is_certified(model, bounds):
    try:
        certificate = bounds.certificate()
        cc.verify(certificate, against=model)
    except cc.CopoconeError:
        return False
    claim = certificate.content["claim"]
    width = float(Fraction(claim["upper"]) - Fraction(claim["lower"])) if len(claim) == 2 else math.inf
    return width <= bounds.upper - bounds.lower + GAP * abs(bounds.upper) + PUBLISHED_ZERO


def scip(path, time_limit):
    start = time.perf_counter()
    model = pyscipopt.Model()
    model.hideOutput()
    model.readProblem(str(path))
    model.setParam("limits/time", time_limit)
    model.setParam("limits/gap", GAP)
    try:
        model.optimize()
    except Exception:
        return False, time_limit
    return model.getStatus() in ("optimal", "gaplimit"), time.perf_counter() - start


def shifted_mean(results, time_limit):
    return statistics.geometric_mean(1 + (seconds if proved else time_limit) for proved, seconds, *_ in results) - 1


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--time-limit", type=float, default=10)
    parser.add_argument("--no-peer", action="store_true")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = list(csv.DictReader((FOLDER / "optima.csv").read_text().splitlines()))
    rows = [row for row in rows if not given.names or any(name in row["file"] for name in given.names)]
    own, peer = [], []
    with threads.limited(1):
        for row in rows[:: max(len(rows) // 8, 1)]:
            cc.read(FOLDER / row["file"]).refine(time_limit=0.3, progress=False)
        for row in rows:
            path = FOLDER / row["file"]
            own.append(ours(path, float(row["value"]), given.time_limit))
            peer.append((False, math.nan) if given.no_peer else scip(path, given.time_limit))
            proved, seconds, bounds, certified = own[-1]
            print(
                f"{path.stem:30} {'proved' if proved else 'open':6} {seconds:5.2f} s {bounds.nodes:6} nodes  "
                f"gap {bounds.relative_gap:7.1e}  {'certified' if certified else '':9}  "
                f"SCIP {'proved' if peer[-1][0] else 'open':6} {peer[-1][1]:5.2f} s",
                flush=True,
            )
    proved = [sum(result[0] for result in results) for results in (own, peer)]
    means = [shifted_mean(results, given.time_limit) for results in (own, peer)]
    certified = sum(result[3] for result in own)
    print(f"Of {len(rows)}, we prove {proved[0]}, {certified} of them with a certificate. SCIP proves {proved[1]}.")
    print(f"Geometric means, shifted by 1 s: {means[0]:.2f} s and {means[1]:.2f} s.")


if __name__ == "__main__":
    main()
