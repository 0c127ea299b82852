"""One module or package for each method. `registry.py` lists them in the order of preference."""
