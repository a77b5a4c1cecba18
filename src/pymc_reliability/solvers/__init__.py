"""Black boxes, the workers that call them, and the checkpoints that keep their answers."""
