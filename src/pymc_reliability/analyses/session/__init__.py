"""What every sampling verb shares."""
