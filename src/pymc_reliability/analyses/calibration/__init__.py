"""Evidence: data and posteriors, as a change of coordinates and a law for what it leaves over."""
