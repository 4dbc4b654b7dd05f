"""A SAM folder: Lowestoft tables and ``model.cfg``."""
