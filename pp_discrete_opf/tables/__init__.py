"""The `discrete_*` tables: their columns, creation and validation."""
