"""What a fitted stock implies for management: reference points, status and forecasts."""
