"""The sections of the report below its first screen. Each module lays one out as a list of blocks."""
