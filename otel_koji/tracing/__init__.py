"""What an application calls. All of it only writes spans."""
