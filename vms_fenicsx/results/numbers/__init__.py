"""Point values and extrema of fields."""
