"""The settings of ``starter.ss`` and ``forecast.ss`` as reference points, units and a plan."""
