"""The filter protocol, its driver and its batching. Nothing here knows of imaging."""
