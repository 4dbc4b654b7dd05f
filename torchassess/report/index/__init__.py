"""The report and plots of a survey index."""
