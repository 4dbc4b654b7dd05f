"""The charts and plots of a posterior."""
