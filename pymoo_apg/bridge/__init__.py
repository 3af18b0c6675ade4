"""The crossing between pymoo's problems and individuals, and the arrays of the method."""
