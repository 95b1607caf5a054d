"""Show a result: figures, the HTML page and the movie."""
