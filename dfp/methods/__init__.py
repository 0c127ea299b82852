"""One method to a file, each on the standard form. `choice` picks among them."""
