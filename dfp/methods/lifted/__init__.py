"""Branch-and-bound over boxes of the denominators, on the lifted relaxation."""
