"""The state-space assessment: numbers and fishing mortality at age are random effects."""
