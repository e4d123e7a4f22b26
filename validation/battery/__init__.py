"""Hard but ordinary studies, which every test and interval of every model faces."""
