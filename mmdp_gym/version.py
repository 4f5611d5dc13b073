"""The version. It is kept in the source, since the metadata of an editable install goes stale on an update."""

__version__ = "0.4.0"
