"""The state-space assessment that users build and fit."""
