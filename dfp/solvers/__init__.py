"""Live solver models. Each maximises a linear cost over a region, and reuses what did not change."""
