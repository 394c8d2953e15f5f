"""When a solve ends, and on what evidence."""
