"""The ways of spending evaluations. Each file holds one `Move`."""
