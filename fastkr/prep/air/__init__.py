"""The level of each view: its dose, or an offset."""
