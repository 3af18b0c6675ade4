"""From a pymoo problem to checked values and Jacobians."""
