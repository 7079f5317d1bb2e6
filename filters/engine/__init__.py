"""The compiled loop behind the filter classes, and each form's steps. None of it is public."""
