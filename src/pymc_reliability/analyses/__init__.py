"""The verbs, with a folder for each subject."""
