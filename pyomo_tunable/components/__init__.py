"""What users declare: blocks, their short forms, and grey boxes."""
