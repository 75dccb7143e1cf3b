"""External programs and servers as models."""
