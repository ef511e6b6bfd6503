"""From the checkpoints to a weighted, imputed `Sample`."""
