"""What happens behind the span processor, off the application's threads."""
