"""Users' tables, read forward: bytes, then cells, then typed columns."""
