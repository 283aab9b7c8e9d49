"""The gate for a general form."""
