"""Find what changed in each agent, and since when, without being told where to look."""
