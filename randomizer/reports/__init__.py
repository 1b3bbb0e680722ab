"""Reports: laid out once as a Document, then rendered."""
