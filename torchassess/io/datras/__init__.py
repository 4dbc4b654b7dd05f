"""ICES DATRAS exchange files, as one row of a species' catch for each haul."""
