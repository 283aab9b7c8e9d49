"""File formats: each module turns the bytes of a file into plain data."""
