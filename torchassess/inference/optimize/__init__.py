"""The one outer search: trust-region Newton steps within bounds, for many objectives at once."""
