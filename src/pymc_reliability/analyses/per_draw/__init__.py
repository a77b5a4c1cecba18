"""pf for each draw of a calibration."""
