"""The field's formats. Each module holds one format's conventions, for reading and writing."""
