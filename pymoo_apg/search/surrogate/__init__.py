"""A fit to what has been evaluated, and the designs that it expects to improve the front."""
