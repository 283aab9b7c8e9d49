"""Other modelling tools: a reader for each one's models, and a solver in its own manner.

A tool is imported only with its own modules here, so none is a required dependency.
"""
