"""What the methods share: the state, the tree, Dinkelbach's loop, restarts, blocks, local moves and attainment."""
