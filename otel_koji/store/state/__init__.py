"""What users put in the store, which no span can give back."""
