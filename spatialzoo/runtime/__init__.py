"""Workers, progress, and the limits of the machine."""
