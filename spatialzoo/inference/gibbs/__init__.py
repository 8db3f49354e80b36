"""The block Gibbs engine."""
