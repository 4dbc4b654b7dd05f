"""The report and plots of an assessment."""
