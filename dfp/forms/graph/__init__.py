"""The graph form: an expression graph over the user's own variables."""
