"""What a user declares: sample, geography, targets, divergence and bounds."""
