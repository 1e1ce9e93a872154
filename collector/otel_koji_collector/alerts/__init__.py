"""`serve --alerts FILE`: rules on spend, failures and latency, told to a webhook."""
