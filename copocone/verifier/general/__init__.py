"""The verifier of a general program: its constraints, membership in each cone, and weak duality."""
