"""Reading X: a run's context, the one way to run a pass, its plans and its checkpoints."""
