"""Reading tables as people really save them, and never misreading one in silence."""
