"""Charts as plain descriptions, and their drawing."""
