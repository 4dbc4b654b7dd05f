"""The spatial delta-GLMM. Private: use `torchassess.IndexModel`."""
