"""The docs' tables and figures, from the stored records."""
