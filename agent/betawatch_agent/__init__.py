"""The application: the site file, the pipeline, alert rules and the command line."""
