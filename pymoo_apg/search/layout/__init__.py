"""The shape of the front between its nodes, and where on it the final points go."""
