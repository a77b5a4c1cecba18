"""Subset Simulation Interpolation: levels along a family of limit states."""
