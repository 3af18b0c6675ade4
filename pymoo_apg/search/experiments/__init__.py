"""Small tests of the model, for what no passing evaluation would show. Each is a `Move`."""
