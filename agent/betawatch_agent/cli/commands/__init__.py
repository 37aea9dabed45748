"""One command a file. Each imports its machinery when it runs, so that --help answers at once."""
