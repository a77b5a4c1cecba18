"""The methods that estimate one pf, a file each, and the machinery that they share. No PyMC."""
