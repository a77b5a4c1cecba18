"""The CDF and the quantile of each univariate distribution, accurate in both tails."""
