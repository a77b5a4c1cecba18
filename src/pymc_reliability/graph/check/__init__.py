"""The check, made in every run, that our function of u is the model that PyMC sees."""
