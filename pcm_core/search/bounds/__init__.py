"""Lower bounds on consumer cost that need no MILP. docs/formulation.md has their proofs."""
