"""A quadratic knapsack: choose projects under a budget, where some pairs are worth more together."""

import numpy as np

import copocone as cc

rng = np.random.default_rng(1)
n = 25
worth, cost = rng.integers(1, 30, size=n), rng.integers(5, 50, size=n)
bonus = np.triu(rng.integers(1, 20, size=(n, n)) * (rng.random((n, n)) < 0.3), 1)
budget = cost.sum() // 3

model = cc.problems.burer((bonus + bonus.T) / 2, worth, A_ub=[cost], b_ub=[budget], binary=range(n), sense="max")
bounds = model.bound()
print(bounds)
print(f"projects {np.flatnonzero(bounds.x).tolist()} cost {cost @ bounds.x:g} of {budget}")
