"""What the product writes and reads back: output folders and saved fits."""
