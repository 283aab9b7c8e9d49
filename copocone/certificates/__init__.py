"""Certificates and their verifier. It imports no solver or engine, and computes only with fractions."""
