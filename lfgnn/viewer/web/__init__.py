"""One page that shows a light field in a browser, from a file and with no network."""
