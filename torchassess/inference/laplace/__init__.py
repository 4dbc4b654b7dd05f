"""The Laplace approximation, written once for any problem, any factor and any count of members."""
