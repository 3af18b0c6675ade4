"""The ways of spending evaluations. Each is a `Move`."""
