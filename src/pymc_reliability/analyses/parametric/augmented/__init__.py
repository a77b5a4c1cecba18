"""The augmented space integral (Yuan et al. 2021)."""
