"""One file for each command of `sgphp`."""
