"""The folder of a run: history, series, checkpoints and pictures, written and read back."""
