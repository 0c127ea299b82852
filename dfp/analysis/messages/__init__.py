"""The wording of errors, in the user's own expressions."""
