"""Exact arithmetic that both the models and the verifier rest on. Nothing here imports a solver."""
