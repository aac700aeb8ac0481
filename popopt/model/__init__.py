"""What a user declares: sample, geography, targets, losses, divergence and bounds."""
