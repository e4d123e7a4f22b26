"""Tables of any format become DataFrames."""
