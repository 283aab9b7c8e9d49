"""Engines: each solves the relaxation of a standard form over one cone."""
