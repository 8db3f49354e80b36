"""What `sz.check` tests."""
