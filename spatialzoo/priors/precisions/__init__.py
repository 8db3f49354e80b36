"""The sparse precisions from which the terms are built."""
