"""Tables that declare their columns' types: Parquet, Arrow IPC, and Delta tables of Parquet."""
