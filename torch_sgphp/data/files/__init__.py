"""From bytes to a table: text, workbooks, JSON and pickles."""
