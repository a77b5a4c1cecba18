"""Images of focal boxes, and the bounds on pf that follow. Internal."""
