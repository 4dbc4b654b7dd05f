"""The population model: what turns a written-down model into numbers."""
