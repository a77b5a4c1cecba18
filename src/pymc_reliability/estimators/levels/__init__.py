"""Sequential Monte Carlo over levels: Markov kernels, the driver, and runs of subset simulation."""
