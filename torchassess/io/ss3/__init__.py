"""Stock Synthesis 3.30 folders: `files` parses them, the rest translates them."""
