"""One file for each method that needs no learning. Nothing here imports torch."""
