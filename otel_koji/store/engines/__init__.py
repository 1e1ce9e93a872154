"""SQLite and Postgres behind one interface, and the migrations."""
