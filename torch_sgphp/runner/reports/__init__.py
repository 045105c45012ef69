"""report.html: one page, with nothing outside it, to send to a colleague."""
