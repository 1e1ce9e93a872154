"""One clean span record, and the readers and writers of its outside forms."""
