"""What the dashboard, the API and the report say. ``adapters.web`` is how they are served."""
