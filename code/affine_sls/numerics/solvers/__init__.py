"""One file a solver: problem in, solution out. Each is imported when it is first needed."""
