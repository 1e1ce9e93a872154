"""What each destination has yet to take."""
