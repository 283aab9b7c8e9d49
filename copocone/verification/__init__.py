"""Checking a certificate, and that it is about the problem in hand."""
