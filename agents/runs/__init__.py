"""What training and evaluation share: output folders, grids of scenarios, and workers."""
