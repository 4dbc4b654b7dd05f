"""Many fits of one structure as one tensor program. The first axis is always the member."""
