"""The API that an application calls to trace itself. Everything here only writes spans."""
