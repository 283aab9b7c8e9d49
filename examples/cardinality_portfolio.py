"""A mean-variance portfolio that may hold only a few of the assets. The market is made up."""

import numpy as np

import copocone as cc

rng = np.random.default_rng(2)
n, most_held = 15, 4
exposures = rng.normal(0.1, 0.08, size=(n, 3))
covariance = exposures @ exposures.T + np.diag(rng.uniform(0.01, 0.05, size=n))
returns = rng.uniform(0.02, 0.12, size=n)

# The variables are the n weights, then n binaries that mark the assets left out.
ones, zeros = np.ones(n), np.zeros(n)
model = cc.problems.burer(
    Q=np.pad(covariance, (0, n)),
    c=np.append(-0.3 * returns, zeros),
    A_eq=[np.append(ones, zeros), np.append(zeros, ones)],
    b_eq=[1, n - most_held],
    ub=1,
    binary=range(n, 2 * n),
    complementarity=[(j, n + j) for j in range(n)],
)
bounds = model.bound()
print(bounds)
for asset in np.flatnonzero(bounds.x[:n]):
    print(f"asset {asset:2}: {bounds.x[asset]:.1%}")
