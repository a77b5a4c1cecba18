"""pf over the draws of an existing calibration."""
