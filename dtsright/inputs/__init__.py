"""From what a user has to a labelled matrix: files, joins and filters, and our own stores."""
