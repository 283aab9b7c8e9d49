"""Making certificates: from floating-point evidence to fractions that the verifier accepts."""
