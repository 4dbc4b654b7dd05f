"""The syntax of Stock Synthesis 3.30 input files, read into typed records.

The files are streams of numbers whose meaning depends on earlier numbers, so each reader follows
Stock Synthesis's own order. Options keep their integer codes, and fleets, areas, seasons and
growth patterns count from 1. What the codes mean for the population is decided one level up.
"""
