"""Formulas as R users type them: text, tree, terms, values, design matrix."""
