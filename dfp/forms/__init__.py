"""The forms that methods work on, each with its lowering, its presolve and the way back to the user's variables."""
