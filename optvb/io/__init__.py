"""Files in: tables of units and of edges."""
