"""From the ratio program to the standard form, and back. All of it is worked out from the current values."""
