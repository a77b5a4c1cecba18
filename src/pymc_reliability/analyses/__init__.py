"""One module per public verb. Internal."""
