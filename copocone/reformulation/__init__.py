"""Quadratic programs as completely positive ones, and back: the lift, and finding the program behind a model."""
