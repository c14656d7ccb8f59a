"""A Gaussian-sum filter for a Markov-jump system: hypotheses that branch on events, merge and are pruned. It names no sensor."""
