"""The public jobs. Each takes names and files, runs to its end and returns a result."""
