"""The least and the greatest g over a focal box."""
