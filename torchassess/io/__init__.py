"""Tables, model files, Stock Synthesis files and saved fits. Private."""
