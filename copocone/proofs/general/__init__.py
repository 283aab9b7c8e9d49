"""The certificate for the bounds of a general program."""
