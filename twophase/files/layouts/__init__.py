"""Where the table is among titles, totals and footnotes."""
