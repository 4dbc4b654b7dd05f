"""A fit's estimates and results, in the files that Stock Synthesis and r4ss read."""
