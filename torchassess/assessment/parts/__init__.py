"""The named parts from which a stock model is written down."""
