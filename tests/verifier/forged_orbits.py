"""A forger of proofs by orbits: whatever matrix the verifier accepts from it must be copositive by enumeration.

It starts from a genuine proof about a tiny symmetric matrix, changes the matrix and the proof at random, and then
lowers all entries as far as the proof allows. `python tests/verifier/forged_orbits.py FIRST COUNT` prints a tally.
"""

import copy
import itertools
import json
import random
import sys
from collections import Counter
from contextlib import suppress
from functools import lru_cache

import numpy as np
from flint import fmpq, fmpq_mat

import copocone as cc
from copocone.proofs.certificate import certificate_of
from copocone.verifier import orbits
from copocone.verifier.fields import Field

CONES = [("P+N", 0), ("K", 1), ("Q", 1), ("K", 2), ("Q", 2)]
#: A genuine proof costs more than forging, so this many seeds in a row share one.
SEEDS_PER_PROOF = 40
#: What a member of a proof is replaced by, to see that it is refused cleanly.
MISFITS = [None, True, -1, 0, 99, 10**30, 0.5, "1", "-1/2", [], [[]], [0], [[0]], [[[]]], {}, {"weights": []}]


def minimum_on_the_simplex(M):
    """Return the least x'Mx. Some minimiser is the only stationary point of its face."""
    values = []
    for size in range(1, len(M) + 1):
        for support in itertools.combinations(range(len(M)), size):
            system = [[*M[i, list(support)], -1] for i in support] + [[1] * size + [0]]
            with suppress(ZeroDivisionError):
                *x, value = fmpq_mat(system).solve(fmpq_mat([[0]] * size + [[1]])).entries()
                if min(x) >= 0:
                    values.append(value)
    return min(values)


@lru_cache(maxsize=1)
def genuine(number):
    """Return a matrix that a few permutations keep, and the proof of its bound on the simplex."""
    rng = random.Random(f"proof {number}")
    n = rng.randint(4, 6)
    cone, r = CONES[number % len(CONES)]
    while True:
        generators = [rng.sample(range(n), n) for _ in range(rng.choice([1, 1, 2]))]
        Q = np.array([[rng.randint(-9, 30) for _ in range(n)] for _ in range(n)]) + 12 * np.eye(n, dtype=int)
        Q = np.minimum(Q, Q.T)
        for g in generators * n**2:
            Q = np.minimum(Q, Q[np.ix_(g, g)])
        bounds = cc.Model(Q, [np.ones((n, n))], [1]).bound(cone, None, r, symmetry=generators, solver="clarabel")
        proof = bounds.certificate().content["inner"]["copositive"]
        if proof["method"] == "orbits":
            return Q * fmpq(1), proof


def move_an_entry(rng, M, proof):
    i, j = rng.choices(range(len(M)), k=2)
    M[i, j] = M[j, i] = M[i, j] + rng.choice([-20, -3, -1, 1, 20])


def add_a_generator(rng, M, proof):
    proof["generators"].append(rng.sample(range(len(M)), len(M)))


def drop_a_generator(rng, M, proof):
    del proof["generators"][:1]


def merge_two_variables(rng, M, proof):
    proof["generators"].append(rng.choices(range(len(M)), k=len(M)))


def raise_the_level(rng, M, proof):
    proof["r"] += 1
    for block in proof["blocks"]:
        block["monomial"].append(rng.randrange(len(M)))


def change_a_variable(rng, M, proof):
    block = rng.choice(proof["blocks"])
    monomial = rng.choice([block["monomial"], *block["basis"]])
    if monomial:
        monomial[rng.randrange(len(monomial))] = rng.randrange(len(M))


def reweigh_a_block(rng, M, proof):
    squares = rng.choice(proof["blocks"])["squares"]
    factor = rng.choice([-1, 0, fmpq(1, 2), 2])
    squares["weights"] = [str(Field(weight).number() * factor) for weight in squares["weights"]]


def add_a_block(rng, M, proof):
    half = rng.randint(0, proof["r"] // 2 + 1)
    variables = range(len(M))
    basis = [rng.choices(variables, k=half) for _ in range(rng.randint(1, 4))]
    squares = {"weights": [rng.choice(["1/4", 1, 5])], "vectors": [[rng.randint(-2, 2) for _ in basis]]}
    monomial = rng.choices(variables, k=proof["r"] + 2 - 2 * half)
    proof["blocks"].append({"monomial": monomial, "basis": basis, "squares": squares})


CHANGES = [move_an_entry, add_a_generator, drop_a_generator, merge_two_variables]
CHANGES += [raise_the_level, change_a_variable, reweigh_a_block, add_a_block]


def put_a_misfit(rng, container):
    """Replace one member, at a random depth."""
    key = rng.choice(list(container) if isinstance(container, dict) else range(len(container)))
    if isinstance(container[key], dict | list) and container[key] and rng.random() < 0.75:
        put_a_misfit(rng, container[key])
    else:
        container[key] = rng.choice(MISFITS)


def copositivity(M, proof):
    problem = {"kind": "copositivity", "M": [list(map(str, row)) for row in M]}
    return certificate_of(problem, {"copositive": True}, {"margin": 0, "copositive": proof})


def forge(seed):
    """Return the least matrix M - tE that a changed proof allows, that proof, and the names of the changes."""
    rng = random.Random(seed)
    Q, proof = genuine(seed // SEEDS_PER_PROOF)
    M = Q.copy()
    proof = copy.deepcopy(proof)
    changes = rng.choices(CHANGES, k=rng.choice([0, 1, 1, 1, 2, 3]))
    for change in changes:
        change(rng, M, proof)
    if rng.random() < 0.25:
        put_a_misfit(rng, proof)
    with suppress(cc.CertificateError, cc.TooLargeError):
        found = orbits.orbit_sums(M, Field(proof))
        M -= min(found.sums / found.sizes)
    return M, proof, [change.__name__ for change in changes]


def false_certificates(seeds, tally):
    """Yield each seed whose certificate verifies and is false, with its content, and count in the tally."""
    for seed in seeds:
        M, proof, changes = forge(seed)
        certificate = copositivity(M, proof)
        try:
            cc.verify(certificate)
        except (cc.CertificateError, cc.TooLargeError):
            tally["refused"] += 1
            continue
        assert "Orbits of blocks" in certificate.explain()
        least = minimum_on_the_simplex(M)
        tally.update(["verified", f"level {proof['r']}", *changes])
        tally["tight"] += least < fmpq(1, 10**4)
        if least < 0:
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
