"""The spatial GLMM: its specification, its effects and its estimates."""
