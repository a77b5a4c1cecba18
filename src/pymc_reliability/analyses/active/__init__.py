"""Active learning: which points to give the solvers, and what their surrogates leave in doubt."""
