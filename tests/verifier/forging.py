"""A forger of certificates: whatever the verifier accepts from it must be true by enumeration.

It takes random steps on tiny problems, keeps those that the verifier accepts, and makes the strongest claim that
passes. `python tests/verifier/forging.py FIRST COUNT` forges one certificate for each seed and prints a tally.
To add a kind of problem, add its maker to `MAKERS`. General programs are forged in `forged_programs.py`.
"""

import json
import random
import sys
from collections import Counter
from contextlib import suppress
from fractions import Fraction
from functools import lru_cache

import forged_steps
import tiny_families
from flint import fmpq
from forged_multipliers import by_multipliers
from forged_steps import first_accepted
from tiny_programs import TinyProgram, linear_terms, row_at

import copocone as cc
from copocone.proofs.certificate import certificate_of
from copocone.verifier.claims import KINDS
from copocone.verifier.fields import Field
from copocone.verifier.matrices import filled
from copocone.verifier.quadratic import QuadraticProgram
from copocone.verifier.steps import lattice_of

MAKERS = [TinyProgram] * 12 + [tiny_families.TinyConic, tiny_families.TinyDual] * 2
MAKERS += [tiny_families.TinySimplex, tiny_families.tiny_graph, tiny_families.tiny_cut, tiny_families.tiny_assignment]
#: Enumeration costs more than forging, so this many seeds in a row share a problem.
SEEDS_PER_PROBLEM = 16
#: A larger lift takes too long.
LARGEST_LIFT = 7


@lru_cache(maxsize=1)
def tiny_problem(number):
    return MAKERS[number % len(MAKERS)](random.Random(f"problem {number}"))


def read(data):
    return KINDS[data["kind"]](Field(data, "problem"))


def coarsest_divisor(state):
    """Return the largest divisor whose lattice holds the objective exactly, which rounds a bound the farthest."""
    lattices = (lattice_of(state, fmpq(divisor)) for divisor in (100, 6, 4, 3, 2))
    return next((str(lattice.step) for lattice in lattices if lattice and not lattice.error), 1)


def rewritten(rng, tiny):
    """Return the problem's data with forged steps in it, and the verifier's reading of that."""
    data = dict(tiny.data)
    if data["kind"] in ("qp", "qap", "max-cut") and rng.random() < 0.6:
        data["divisor"] = rng.choice([0, "1/2", "2/3", 2, 3, 7, 100, 100])
    if data["kind"] != "qp":
        return data, read(data)
    if tiny.rows and rng.random() < 0.7:
        n = len(data["c"])
        t = rng.choice([n - 1, n - 1, n - 1, rng.randrange(n)])
        holders = [k for k, row in enumerate(tiny.rows) if t in dict(linear_terms(row))]
        candidate = {**data, "substitutions": [[t, rng.choice(holders or [0])]]}
        data = first_accepted(lambda data: read(data).program, [candidate]) or data
    problem = read(data)
    data["presolve"] = forged_steps.narrow(rng, problem.root, rng.randint(0, 4))
    if tiny.best is not None and rng.random() < 0.3:
        # A cutoff below the optimum lets the steps after it remove every optimal point.
        value = tiny.sign * tiny.best + Fraction(rng.randint(-6, 2), 2)
        data["presolve"] += forged_steps.under_cutoff(rng, problem.root, value)
    if data["presolve"] and data["presolve"][0][0] == "derived" and rng.random() < 0.5:
        data["derived"] = data["presolve"].pop(0)[1]
    if rng.random() < 0.6:
        data["divisor"] = coarsest_divisor(problem.root)
    return data, problem


def forged_inner(rng, data, problem, *, empty):
    if data["kind"] in ("clique", "stable-set") and rng.random() < 0.3:
        weights = ({"branching": f"{k}/2"} for k in range(30))
        return first_accepted(lambda proof: problem.bound(Field(proof)), weights)
    if isinstance(problem, QuadraticProgram):
        if rng.random() < 0.6:
            state = problem.root.case(0, (None, None))
            if cases := forged_steps.cases(rng, state, rng.choice([0, 0, 1, 1, 2])):
                return {"cases": cases}
        if problem.form.n > LARGEST_LIFT:
            return None
    return by_multipliers(rng, problem.form, filled(problem.form.n, 0) if empty else problem.form.C)


def enclosures(rng, tiny, x):
    """Yield enclosures in which one variable moves until one row reaches a side, the narrowest first."""
    j = rng.randrange(len(x))
    k = rng.randrange(len(tiny.rows))
    level = rng.choice([side for side in tiny.rows[k]["range"] if side is not None]) + rng.choice([0, 0, 0, 1])
    before, after = (row_at(tiny.rows[k], [*x[:j], x[j] + way, *x[j + 1 :]]) for way in (-1, 1))
    inverse = Fraction(2) / (after - before or 1)
    for radius in ("1/8", "1/2", 1):
        yield {"point": list(map(str, x)), "radii": [[j, radius]], "levels": [[k, level]], "inverse": [[str(inverse)]]}


def outers(rng, tiny, data):
    """Yield witnesses, first those that are probably not feasible."""
    if data["kind"] != "qp":
        yield from rng.choices(tiny.outers, k=3)
        return
    substituted = [t for t, _ in data.get("substitutions", ())]
    for x in [rng.choice(points) for points in (tiny.candidates, tiny.points) if points]:
        if tiny.rows and not substituted and rng.random() < 0.3:
            yield from enclosures(rng, tiny, x)
        yield ["0" if j in substituted else str(value) for j, value in enumerate(x)]


def forge(seed):
    """Return a tiny problem and a certificate about it, which is None if no claim passes."""
    rng = random.Random(seed)
    tiny = tiny_problem(seed // SEEDS_PER_PROBLEM)
    data, problem = rewritten(rng, tiny)
    dual_side, primal_side = ("upper", "lower") if problem.maximise else ("lower", "upper")
    empty = rng.random() < (0.5 if tiny.best is None else 0.1)
    claim, inner, outer = {}, None, None
    with suppress(cc.CertificateError):
        inner = forged_inner(rng, data, problem, empty=empty)
    if inner and empty and first_accepted(problem.check_infeasible, [Field(inner)]):
        return tiny, certificate_of(data, {"infeasible": True}, inner)
    with suppress(cc.CertificateError):
        claim[dual_side] = str(problem.bound(Field(inner)))
    for candidate in outers(rng, tiny, data):
        with suppress(cc.CertificateError):
            claim[primal_side] = str(problem.value_at(Field(candidate)))
            outer = candidate
            break
    return tiny, certificate_of(data, claim, inner if dual_side in claim else None, outer) if claim else None


def features(content):
    """Return the names of the kinds of problem, claim and step that the verifier had to check."""
    problem, inner = content["problem"], content["inner"] or {}
    found = {f"kind {problem['kind']}", *(f"claim {side}" for side in content["claim"])}
    found |= {name for name in ("substitutions", "side") if name in problem}
    if isinstance(content["outer"], dict) and "radii" in content["outer"]:
        found.add("enclosure")
    if not inner:
        return found
    found |= {f"problem.{name}" for name in ("derived", "divisor") if problem.get(name)}
    found |= {f"presolve {step[0]}" for step in problem.get("presolve", ())}
    found |= {f"inner.{name}" for name, value in inner.items() if value and value != "0"}
    found |= {f"mass.{name}" for name in ("slope", "vanishing") if name in inner.get("mass", ())}
    found |= {f"face.{name}" for step in inner.get("face", ()) for name in step}
    for step in inner.get("cases", ()):
        found.add(f"case {step[0]}")
        if step[0] in ("bound", "confine"):
            found |= {f"multipliers.{name}" for name in ("cuts", "rows", "pairs", "curved") if step[1][name]}
        if step[0] in ("linear", "infeasible", "narrow"):
            terms = step[2 if step[0] == "narrow" else 1]
            box = "unbounded" if any(None in bounds for bounds in problem.get("ranges", ())) else "bounded"
            found |= {f"term {term[0]}, {box}" for term in terms} | {f"case {step[0]}, {box}"}
    if "cases" not in inner and any(None in problem["ranges"][j] for j in problem.get("integer", ())):
        found.add("lift of an unbounded integer")
    return found


def false_certificates(seeds, tally):
    """Yield each seed whose certificate verifies and is false, with its content, and count in the tally."""
    for seed in seeds:
        tiny, certificate = forge(seed)
        if certificate is None:
            tally["no claim passes"] += 1
            continue
        # Each part has passed alone, so a refusal here is a fault too, and is raised.
        cc.verify(certificate)
        tally.update(["verified", *features(certificate.content)])
        if not tiny.is_true(certificate.content):
            tally["false"] += 1
            yield seed, certificate.content


def main(first, count):
    tally = Counter(false=0)
    for seed, content in false_certificates(range(first, first + count), tally):
        print(f"seed {seed} proves a false statement: {json.dumps(content)}", flush=True)
    for name, times in sorted(tally.items()):
        print(f"{times:8} {name}")
    return 1 if tally["false"] else 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
