"""Meshes and measurements in; histories, ParaView series, checkpoints and pictures out."""
