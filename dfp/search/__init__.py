"""The parts of branch-and-bound: the incumbent, the tree, nodes, relaxations, cuts, branching and heuristics."""
