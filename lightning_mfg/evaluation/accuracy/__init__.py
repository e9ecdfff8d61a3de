"""How far a solution is from the equilibrium, estimated with no reference. See docs/convergence.md."""
