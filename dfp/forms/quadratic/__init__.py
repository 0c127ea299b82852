"""The quadratic form: one quadratic over another, as matrices."""
