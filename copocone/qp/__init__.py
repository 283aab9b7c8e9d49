"""Mixed-integer quadratic programs in their own variables: detection, presolve and primal heuristics."""
