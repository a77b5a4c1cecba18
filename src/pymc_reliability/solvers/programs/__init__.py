"""Programs with an input deck, as black boxes."""
