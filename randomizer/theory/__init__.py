"""Limits and covariances, after Bai and Hu (2005). docs/methods.md gives the equations."""
