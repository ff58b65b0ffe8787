"""Drawings: `style` is the look that all share, `maps` shows a region from above, and `tree` its datacenters."""
