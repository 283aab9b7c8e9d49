"""Linear nodes: a column for each product that occurs, solved warm in HiGHS."""
