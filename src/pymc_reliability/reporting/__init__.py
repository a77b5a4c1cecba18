"""The HTML report and the JSON record of a result. Internal."""
