"""An invoice extraction service that goes through all nine of Koji's stages."""
