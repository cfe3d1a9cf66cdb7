"""One table model, and a writer for each file format."""
