"""Market data as users hand it in."""
