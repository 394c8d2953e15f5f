"""What models of tunable accuracy save, with all their work counted."""
