"""From a model graph to batched functions. Internal."""
