"""Hamiltonian Monte Carlo with all chains in one tensor batch."""
