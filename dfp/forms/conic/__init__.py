"""The conic form: a cone program with a column for each ratio."""
