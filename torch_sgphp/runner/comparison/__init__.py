"""The stages of `sgphp compare`: its models, their scores, the table and the figures."""
