"""The default estimator. It may be unsure, but never sure and wrong: doubt is a set of hypotheses."""
