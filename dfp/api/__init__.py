"""The public functions. They check their arguments, call the engine, and write the answer onto the problem."""
