"""The population model: what turns a written-down model into numbers.

Shapes are written with Y years, S seasons, K growth steps in a season, P areas, F fisheries,
G groups (one sex of one growth pattern), A ages, L length bins and R rows of data. Whatever is the
same in every year has a year axis of length one, and is broadcast.
"""
