"""One reader for each format of model file."""
