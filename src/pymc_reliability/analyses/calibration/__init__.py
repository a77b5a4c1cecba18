"""pf given data, and over the draws of a posterior."""
