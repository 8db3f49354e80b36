"""What every engine makes of its draws: a DataTree, and warnings about it."""
