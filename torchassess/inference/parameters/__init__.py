"""What is said of a parameter: its bounds, its transform and its prior."""
