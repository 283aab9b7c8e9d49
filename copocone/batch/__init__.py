"""Many instances at once: the workers, the job that each runs, and the table of results."""
