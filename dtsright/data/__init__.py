"""Reading tiles of X from every supported source, and writing our own stores."""
