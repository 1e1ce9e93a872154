"""`serve --alerts FILE`: rules on spend, failures, latency and regressions, sent to a webhook."""
