"""The gate for a quadratic program in its own variables."""
