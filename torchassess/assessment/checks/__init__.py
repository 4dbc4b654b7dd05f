"""Whether a model makes sense, before a fit and after it."""
