"""One reader for each format that fixes its own units, frames and clock. Each gives `Contents`."""
