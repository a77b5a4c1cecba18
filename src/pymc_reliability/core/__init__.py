"""What every layer shares: limit states, budgets, estimates and posteriors of pf. No PyMC."""
