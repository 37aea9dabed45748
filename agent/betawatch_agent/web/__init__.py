"""What the dashboard, the API and the report say. The adapters serve them."""
