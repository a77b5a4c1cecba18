"""Where solver calls and chains run."""
