"""Forged certificates of general programs with one constraint, and an oracle that lists members of each cone.

The forger adds up the terms of a membership proof, of which any may be illegal, and claims that the sum is in the cone.
The oracle knows members of each cone and of its dual from a grid of integer points, and uses nothing of the verifier.
"""

import itertools
import random
from contextlib import suppress
from fractions import Fraction

import numpy as np

import copocone as cc
from copocone.proofs.certificate import certificate_of
from copocone.verifier.fields import Field
from copocone.verifier.general.program import GeneralProgram

N = 3
UPPER = np.triu_indices(N)
GRID = np.array(list(itertools.product(range(-3, 4), repeat=N)))
VECTORS = {
    "zero": [v for v in GRID if not v.any()],
    "nonnegative": [v for v in GRID if v.min() >= 0],
    "lorentz": [v for v in GRID if v[0] >= np.hypot(*v[1:])],
    "rotated": [v for v in GRID if min(v[:2]) >= 0 and v[0] * v[1] >= v[2] ** 2],
}
DUALS = {"semidefinite": "semidefinite", "copositive": "completely-positive", "completely-positive": "copositive"}
CONES = [*VECTORS, "semidefinite", *["copositive", "completely-positive"] * 4]
#: The chance that a term breaks its rule.
CHEATING = 0.12


def integers(rng, *shape, low=-2, high=2):
    return np.array([rng.randint(low, high) for _ in range(int(np.prod(shape)))], dtype=int).reshape(shape)


def nonnegative(rng, *shape):
    return integers(rng, *shape, low=-2 if rng.random() < CHEATING else 0)


def twice_symmetric(M):
    return M + M.T


def random_domain(rng):
    lorentz = [np.diag([2, 1, 1]) @ integers(rng, 3, N, low=-1, high=1) for _ in range(rng.randint(0, 1))]
    return integers(rng, rng.randint(0, 3), N, low=-1), integers(rng, rng.choice([0, 0, 1]), N), lorentz


def points_in(domain):
    G, H, lorentz = domain or (np.eye(N, dtype=int), np.zeros((0, N)), [])
    inside = (GRID @ G.T >= 0).all(axis=1) & (GRID @ H.T == 0).all(axis=1)
    for R in lorentz:
        inside &= GRID @ R[0] >= np.hypot(GRID @ R[1], GRID @ R[2])
    return GRID[inside]


def members(cone, domain):
    """Return some matrices of the cone."""
    points = points_in(domain) if cone == "completely-positive" else GRID
    found = [np.outer(x, x) for x in points]
    if cone == "copositive":
        G, H, lorentz = domain or (np.eye(N, dtype=int), [], [])
        sides = [*G, *(v @ R for R in lorentz for v in VECTORS["lorentz"][::3])]
        found += [twice_symmetric(np.outer(g, h)) for g in sides for h in sides]
        found += [twice_symmetric(np.outer(h, x)) for h in H for x in GRID]
    return np.array(found)


def squares(rng, vectors):
    weights = nonnegative(rng, len(vectors))
    return (vectors.T * weights) @ vectors, {"weights": weights.tolist(), "vectors": vectors.tolist()}


def over_orthant(rng, n):
    """Return a matrix and its proof. The units are 1 or -1, so that the matrix stays whole."""
    indices = rng.choices(range(n), k=n) if rng.random() < CHEATING else rng.sample(range(n), rng.randint(0, n))
    k = len(indices)
    M = twice_symmetric(nonnegative(rng, n, n))
    if not k:
        return M, {"indices": []}
    S = twice_symmetric(nonnegative(rng, k, k))
    proof = {"indices": indices, "copositive": {"method": "search"}}
    if rng.random() < 0.4:
        proof["copositive"] = {"method": "cone", "cone": "I", "r": 0, "blocks": [], "orders": [1] * k}
    else:
        S = S + squares(rng, integers(rng, 1, k))[0]
    if rng.random() < 0.5:
        ray = squares(rng, integers(rng, 1, k))[0] + twice_symmetric(nonnegative(rng, k, k))
        weight = int(nonnegative(rng, 1)[0])
        proof["rays"] = [{"weight": weight, "matrix": ray.tolist(), "copositive": {"method": "search"}}]
        S = S + weight * ray
    if rng.random() < 0.5:
        units = np.array([-1 if rng.random() < CHEATING else 1 for _ in range(k)])
        proof["units"] = units.tolist()
        S = S * np.outer(units, units)
    M[np.ix_(indices, indices)] = S
    return M, proof


def over_domain(rng, domain):
    G, H, lorentz = domain
    M, square_terms = squares(rng, integers(rng, 0 if len(H) else 1, N))
    M = M + twice_symmetric(H.T @ integers(rng, len(H), N))
    proof = {"squares": square_terms, "lorentz": []}
    if len(G) and rng.random() < 0.7:
        S, proof["orthant"] = over_orthant(rng, len(G))
        proof["S"] = S.tolist()
        M = M + G.T @ S @ G
    for R in lorentz:
        tau = int(nonnegative(rng, 1)[0])
        choices = GRID if rng.random() < 2 * CHEATING else VECTORS["lorentz"]
        Phi = np.array([rng.choice(choices) for _ in G], dtype=int).reshape(len(G), 3)
        proof["lorentz"].append({"tau": tau, "Phi": (2 * Phi).tolist()})
        M = M + tau * R.T @ np.diag([1, -1, -1]) @ R + twice_symmetric(G.T @ Phi @ R)
    return M, proof


def forged_member(rng, cone, domain):
    """Return a matrix that may or may not be in the cone, and a proof that it is."""
    if cone == "copositive":
        M, proof = over_domain(rng, domain) if domain else over_orthant(rng, N)
    else:
        points = GRID if cone == "semidefinite" or rng.random() < 2 * CHEATING else points_in(domain)
        M, proof = squares(rng, np.array(rng.choices(points, k=2)))
    if rng.random() < 2 * CHEATING:
        M = M + twice_symmetric(integers(rng, N, N, low=-1, high=1))
    return M, proof


def program(cone, domain, A, b, cost, sense):
    constraint = {"cone": cone, "A": A, "b": b.tolist()}
    if domain:
        G, H, lorentz = domain
        constraint["domain"] = {"G": G.tolist(), "H": H.tolist(), "lorentz": [R.tolist() for R in lorentz]}
    head = {"kind": "program", "sense": sense, "variables": [["x", len(b)]], "constant": 3}
    return {**head, "c": [list(pair) for pair in enumerate(cost.tolist())], "constraints": [constraint]}


def forged_point(rng, cone, domain):
    """Return a certificate that 0 is feasible, and whether that may be true."""
    if cone in VECTORS:
        b, proof = rng.choice(rng.choice([GRID, VECTORS[cone]])), None
        is_true = any((b == v).all() for v in VECTORS[cone])
    else:
        M, proof = forged_member(rng, cone, domain)
        b = M[UPPER]
        is_true = np.tensordot(members(DUALS[cone], domain), M).min() >= 0
    data = program(cone, domain, [[]] * len(b), b, 0 * b, "min")
    return certificate_of(data, {"upper": 3}, outer={"x": [0] * len(b), "memberships": [proof]}), is_true


def forged_multipliers(rng, cone, domain):
    """Return a certificate of a dual bound or of infeasibility, and whether it holds at each known member."""
    if cone in VECTORS:
        y, proof = rng.choice(rng.choice([GRID, VECTORS[cone]])), None
        known = np.array(VECTORS[cone])
        cost = y
        free = np.ones(N, dtype=bool)
    else:
        Y, proof = forged_member(rng, DUALS[cone], domain)
        free = np.ones((N, N), dtype=bool)
        if rng.random() < 0.3:
            # The constraint has a 0 on its diagonal, beside which the multiplier is another.
            free[0, 0] = False
            Y[0] = Y[:, 0] = integers(rng, N, low=-1)
            proof = without_first_index(proof, Y, rng) if domain is None else proof
        y = Y[UPPER]
        free = free[UPPER]
        known = members(cone, domain)[:, *UPPER]
        cost = (2 * Y - np.diag(Y.diagonal()))[UPPER]
    known = known[(known[:, ~free] == 0).all(axis=1)]
    inner = {"y": [y.tolist()], "memberships": [proof]}
    if rng.random() < 0.2:
        is_member = rng.random() < 0.5
        b = rng.choice(known) if is_member else integers(rng, len(y))
        data = program(cone, domain, [[]] * len(b), b, 0 * b, "min")
        return certificate_of(data, {"infeasible": True}, inner), not is_member
    sign = rng.choice([1, -1])
    b = integers(rng, len(y)) * free
    cost = sign * (cost + (integers(rng, len(y)) if rng.random() < CHEATING else 0)) * free
    A = [[[j, 1]] if is_free else [] for j, is_free in enumerate(free)]
    data = program(cone, domain, A, b, cost, "min" if sign > 0 else "max")
    bound = Fraction(str(GeneralProgram(Field(data)).bound(Field(inner))))
    values = 3 + (100 * known - b) @ cost
    is_true = int((sign * values).min()) >= sign * bound
    return certificate_of(data, {"lower" if sign > 0 else "upper": str(bound)}, inner), is_true


def without_first_index(proof, Y, rng):
    """Return a proof for the rest of Y, which is rebuilt from the terms if those are squares."""
    if "vectors" not in proof:
        return {"indices": [1, 2], "copositive": {"method": "search"}}
    vectors = np.array(proof["vectors"]) * [0, 1, 1]
    rest, proof = squares(rng, vectors)
    Y[1:, 1:] = rest[1:, 1:]
    return proof


def features(content):
    constraint = content["problem"]["constraints"][0]
    side = "inner" if content["inner"] else "outer"
    proof = content[side]["memberships"][0] or {}
    found = {f"{side} {constraint['cone']}", *(f"claim {name}" for name in content["claim"])}
    found |= {f"{side} term {name}" for name in (*proof, *proof.get("copositive", ()))}
    if "domain" in constraint:
        found |= {f"{side} {constraint['cone']} {name}" for name, rows in constraint["domain"].items() if rows}
    elif any(constraint["A"]) and not constraint["A"][0]:
        found.add(f"zero diagonal {constraint['cone']}")
    return found


def false_programs(seeds, tally):
    """Yield each seed whose certificate verifies and is false, with its content, and count in the tally."""
    for seed in seeds:
        rng = random.Random(seed)
        cone = rng.choice(CONES)
        domain = random_domain(rng) if cone in ("copositive", "completely-positive") and rng.random() < 0.5 else None
        with suppress(cc.CertificateError):
            certificate, is_true = rng.choice([forged_point, forged_multipliers])(rng, cone, domain)
            cc.verify(certificate)
            tally.update(["verified", *features(certificate.content)])
            if not is_true:
                yield seed, certificate.content
