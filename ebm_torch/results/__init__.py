"""From weighted points or a trained potential to a `Result`."""
