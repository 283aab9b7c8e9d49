"""Symmetry reduction: the group of a standard form, and its relaxations with one row and one block for each orbit."""
