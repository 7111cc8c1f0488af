"""The model: arrays in, arrays out, no Gymnasium. Fields are stored as rows, shape (streams, atoms)."""
