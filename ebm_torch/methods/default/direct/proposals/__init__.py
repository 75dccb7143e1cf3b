"""How the direct route weights its draws, and fits proposals to them."""
