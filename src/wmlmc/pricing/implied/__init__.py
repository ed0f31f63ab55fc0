"""From quoted volatilities to a local one."""
