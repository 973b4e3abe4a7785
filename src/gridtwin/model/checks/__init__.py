"""What a fleet can see, and whether its data fit the way it is mapped."""
