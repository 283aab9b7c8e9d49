"""The general form: free variables, ordinary cones, and any number of copositive constraints."""
