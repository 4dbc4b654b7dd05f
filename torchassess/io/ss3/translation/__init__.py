"""From parsed Stock Synthesis files to a stock model.

Each module builds its part as plain dictionaries. An option is translated only if it is known to
give Stock Synthesis's result; any other is put on the list of refusals.
"""
